"""A journal as one self-contained HTML page."""

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from typing import Any

from ..evaluation.journal_format import Contents, stored_problem
from ..evaluation.journal_runs import runs_of
from ..recording import recorded_result
from ..sqp.status import Status
from ..views.labels import Labels, printable
from .answer import Answer, Rows, answer_tables, in_file_words

_MOST_FAILURES = 200
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2430; background: #fff;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; } h2 { font-size: 1.15rem; margin-top: 2rem; }
.verdict { padding: .7rem 1rem; border-left: 5px solid #b45309; background: #fff7ed;
           white-space: pre-wrap; overflow-wrap: anywhere; }
.verdict.good { border-color: #15803d; background: #f0fdf4; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem 1.4rem .25rem 0; border-bottom: 1px solid #dde1e7;
         vertical-align: top; white-space: pre-wrap; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)); }
img { width: 100%; }
"""


def journal_page(contents: Contents, title: str) -> str:
    """The page, from what is on record alone."""
    assert contents.header is not None
    problem = stored_problem(contents.header)
    runs, names = runs_of(contents), contents.header.get("names")
    outputs = ["cost", *runs.output_names[1:]] if problem.fit else runs.output_names
    labels = Labels(**names) if names else Labels(runs.variable_names, outputs)
    result = recorded_result(problem, contents)
    answer = Answer(problem, contents, result, labels)
    message = in_file_words(result.message) if names else result.message
    if result.status in (Status.MAXFEV, Status.RUNNING):
        message = "Not finished: the solve was stopped, or spent its budget. Run it again to go on."
    if contents.header["version"] < 4 and not (contents.result or contents.iterations):
        message = "This journal is older than the record of results. This is the best of its runs."
    parts = [
        f"<h1>{_text(title)}</h1>",
        f'<p class="verdict{" good" * result.success}">{_text(message)}</p>',
        f"<p>{result.nfev} runs, of which {result.nfail} failed, in {result.nit} iterations.</p>",
    ]
    if answer.sizes is not None:
        parts += [
            "<h2>Answer</h2>",
            *(_table(*table) for table in answer_tables(answer)),
            "<p>Values are denoised. Noise bounds the error of one run. A multiplier is the change "
            "in the objective when an active limit rises by 1.</p>",
            "<p>A fitted variable has its standard error. The cost is half the sum of the squared "
            "residuals.</p>" * problem.fit,
            _plots(result, labels),
        ]
    parts += ["<h2>Failed runs</h2>", _failures(result, labels)]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{_text(title)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _text(text: str) -> str:
    return escape(printable(text))


def _table(columns: Sequence[str], rows: Rows) -> str:
    head = "".join(f"<th>{column}</th>" for column in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{_text(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'


def _failures(result: Any, labels: Labels) -> str:
    if not result.failures:
        return "<p>None.</p>"
    rows: Rows = [
        (
            str(failure.run),
            "\n".join(
                f"{n} = {v:.7g}"
                for n, v in zip(labels.variables[:20], labels.values(failure.x), strict=False)
            ),
            failure.error[-1500:],
        )
        for failure in result.failures[-_MOST_FAILURES:]
    ]
    cut = f"<p>The last {len(rows)} are shown.</p>" if len(rows) < result.nfail else ""
    return cut + _table(("run", "point", "cause"), rows)


def _plots(result: Any, labels: Labels) -> str:
    try:
        from ..views.plots import PLOTS, fit_plots
    except ImportError as error:
        return f"<p>{_text(str(error))}</p>"
    return "".join(
        f'<h2>{title}</h2><div class="plots">'
        + "".join(_image(description, draw, result, labels) for description, draw in plots.items())
        + "</div>"
        for title, plots in (("Fit", fit_plots(result, labels)), ("Progress", PLOTS))
        if plots
    )


def _image(description: str, draw: Any, result: Any, labels: Labels) -> str:
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(6, 3.6), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure.add_subplot(), result, labels)
        figure.savefig(buffer, format="svg")
    # As an image, nothing in a plot can run as a script.
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{data}">'
