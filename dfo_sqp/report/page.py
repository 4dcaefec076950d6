"""A journal as one self-contained HTML page."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np

from ..evaluation.journal_format import Contents, stored_problem
from ..evaluation.journal_runs import runs_of
from ..recording import recorded_result
from ..sqp.core.limits import Limits
from ..sqp.status import Status
from ..views.labels import Labels, printable, value_names
from .answer import Answer, Rows, answer_tables, in_file_words
from .design import design_table, limit_table, twin_table
from .profile import Profile
from .studies import effect_table, front_table, run_table, tolerance_table, tolerance_words
from .summary import front_sentence, goal_sentence, reach_sentences, verdict

_MOST_FAILURES = 200
_DIGITS = "<p>Each value is rounded to the digits that matter. The full ones are further down.</p>"
_OF_FIT = "<p>Each has its standard error. The cost is half the sum of the squared residuals.</p>"
_CURVES = (
    "<p>The dot is the design, and a dashed line is a limit. The curves are from a model of the "
    "runs, and the band is twice its error.</p>"
)
_FRONT = (
    "<p>Each design meets every limit. From one to the next, one goal gains and the other loses. A "
    "checked design is the best of its kind nearby. The others are only the best that were run.</p>"
)
_EFFECTS = (
    "<p>A variable's share is the part of an output's variation that would go if it were fixed. "
    "What is unexplained is either noise, or a shape that these runs are too few to show.</p>"
)
_TWIN = (
    "<p>A cheaper simulation did the search, in {} runs. All figures above are from the {} runs of "
    "the accurate one. This is how the two differ at the design.</p>"
)
_IN_FULL = (
    "<p>Noise bounds the error of one run. A multiplier is the change in the objective when an "
    "active limit rises by 1.</p>"
)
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
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); }
.plots.narrow { grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)); }
td:nth-child(-n+3):not(:last-child) { white-space: pre; }
.message { white-space: pre-wrap; overflow-wrap: anywhere; }
.lead { font-size: 1.15rem; }
img { width: 100%; }
"""


def journal_page(contents: Contents, title: str, description: str = "") -> str:
    """The page, from what is on record alone.

    It begins with the design, and ends with the solve.
    """
    assert contents.header is not None
    problem = stored_problem(contents.header)
    runs, names = runs_of(contents), contents.header.get("names")
    outputs = ["cost", *runs.output_names[1:]] if problem.fit else runs.output_names
    labels = Labels(**names) if names else Labels(runs.variable_names, outputs)
    result = recorded_result(problem, contents)
    answer, solved = (
        Answer(problem, contents, result, labels),
        bool(contents.runs or contents.result),
    )
    parts = [f"<h1>{_text(title)}</h1>"]
    parts += [
        f"<p>{_text(' '.join(one.split()))}</p>"
        for one in re.split(r"\n\s*\n", description)
        if one.strip()
    ]
    parts += [f'<p class="verdict{" good" * result.success}">{_text(verdict(answer))}</p>']
    if answer.sizes is not None:
        parts += _front(answer) if answer.is_front else _design(answer) if solved else []
        parts += [*_builds(answer), *_twin(answer), *_scan(answer)]
    if solved:
        parts += ["<h2>How the solve went</h2>"]
        parts += [
            f"<p>{result.nfev} runs, of which {result.nfail} failed, in {result.nit} "
            "iterations.</p>"
        ]
        if result.status not in (Status.MAXFEV, Status.RUNNING):
            message = in_file_words(result.message) if names else result.message
            parts += [f'<p class="message">{_text(message)}</p>']
    if solved and answer.sizes is not None and not answer.is_front:
        parts += [_table(*table) for table in answer_tables(answer)]
        parts += [_IN_FULL, _plots(answer, fit=False)]
    parts += ["<h2>Failed runs</h2>", _failures(contents, result, labels)]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{_text(title)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _design(answer: Answer) -> list[str]:
    with np.errstate(all="ignore"):
        profile = Profile.of(answer)
        resolution, curves = (profile.resolution(), profile.curves()) if profile else (None, [])
    parts = ["<h2>The design</h2>", f'<p class="lead">{_text(goal_sentence(answer))}</p>']
    parts += [f"<p>{_text(reach_sentences(answer))}</p>"]
    parts += [_table(*design_table(answer, resolution)), _OF_FIT if answer.problem.fit else _DIGITS]
    parts += [_plots(answer, fit=True)]
    if (limits := limit_table(answer))[1]:
        parts += ["<h2>What limits it</h2>", _table(*limits)]
    if profile and curves and (figures := _drawing()):
        labels, design = answer.labels, answer.labels.values(answer.result.x)
        images = [
            _image(
                f"The outputs against {labels.variables[one.variable]}",
                partial(
                    figures.draw_curve,
                    profile=profile,
                    curve=one,
                    curves=curves,
                    labels=labels,
                    design=design[one.variable],
                ),
                (4.2, 0.6 + 1.5 * len(profile.names)),
            )
            for one in curves
        ]
        parts += ["<h2>If one variable changes</h2>", _CURVES, _grid(images, "narrow")]
    return parts


def _front(answer: Answer) -> list[str]:
    result, labels, figures = answer.result, answer.labels, _drawing()
    drawn = (
        [_image("The front", partial(figures.draw_front, result=result, labels=labels))]
        if figures
        else []
    )
    lead = f'<p class="lead">{_text(front_sentence(answer))}</p>'
    return [
        "<h2>The trade-off</h2>",
        lead,
        _FRONT,
        _grid(drawn),
        _table(*front_table(result, labels)),
    ]


def _builds(answer: Answer) -> list[str]:
    """The study of tolerances, if there is one of this very design; or else the last of any."""
    studies = answer.result.get("tolerance"), answer.contents.findings.get("tolerance")
    if not (study := next(filter(None, studies), None)):
        return []
    labels, words = answer.labels, tolerance_words(study)
    if not np.array_equal(study["x"], answer.result.x) or not answer.contents.result:
        values = enumerate(labels.values(np.array(study["x"])))
        design = ", ".join(f"{labels.variables[k]} = {labels.written(k, v, 6)}" for k, v in values)
        words += f" That is for the design {design}."
    table = tolerance_table(study, labels, answer.problem, answer.sizes or ())
    return ["<h2>When it is built</h2>", f'<p class="lead">{_text(words)}</p>', _table(*table)]


def _twin(answer: Answer) -> list[str]:
    if "coarse_error" not in (result := answer.result):
        return []
    words = _TWIN.format(result.coarse_nfev, result.nfev)
    return ["<h2>The cheap twin</h2>", words, _table(*twin_table(answer))]


def _scan(answer: Answer) -> list[str]:
    if not (scan := answer.contents.findings.get("scan")):
        return []
    labels, sizes, images = answer.labels, answer.sizes or (), []
    names, limits = value_names(labels, sizes), Limits(*answer.problem.limits(sizes))
    if figures := _drawing():
        images.append(
            _image(
                "The scan's runs",
                partial(figures.draw_scan, scan=scan, labels=labels, limits=limits),
            )
        )
        if "effects" in scan:
            images.append(
                _image(
                    "The effects",
                    partial(figures.draw_effects, scan=scan, labels=labels, names=names),
                )
            )
    parts = ["<h2>The scan</h2>", f"<p>{len(scan['x'])} designs were run.</p>", _grid(images)]
    parts += [_EFFECTS, _table(*effect_table(scan, labels, names))] if "effects" in scan else []
    runs = _table(*run_table(scan, labels, names, limits))
    return [*parts, f"<details><summary>The runs, or the best of many</summary>{runs}</details>"]


def _text(text: str) -> str:
    return escape(printable(text))


def _table(columns: Sequence[str], rows: Rows) -> str:
    head = "".join(f"<th>{_text(column)}</th>" for column in columns)
    body = "".join(
        "<tr>" + "".join(f"<td>{_text(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    return f'<div class="table"><table><tr>{head}</tr>{body}</table></div>'


def _failures(contents: Contents, result: Any, labels: Labels) -> str:
    failures = [(str(one.run), one.x, one.error) for one in result.failures]
    studied = zip(contents.study_names, contents.study_runs, strict=True)
    failures += [(study, x, run.error) for study, (x, run) in studied if run.values is None]
    if not failures:
        return "<p>None.</p>"
    rows: Rows = []
    for run, x, error in failures[-_MOST_FAILURES:]:
        values = enumerate(labels.values(x)[:20])
        point = "\n".join(f"{labels.variables[k]} = {labels.written(k, v, 7)}" for k, v in values)
        rows.append((run, point, error[-1500:]))
    cut = f"<p>The last {len(rows)} are shown.</p>" if len(rows) < len(failures) else ""
    return cut + _table(("run", "point", "cause"), rows)


def _drawing() -> Any:
    """The module that draws; None without matplotlib."""
    try:
        from . import figures
    except ImportError:
        return None
    return figures


def _plots(answer: Answer, fit: bool) -> str:
    """Those of a fit beside its data, or those of the solve's course."""
    try:
        from ..views.plots import PLOTS, fit_plots
    except ImportError as error:
        return f"<p>{_text(str(error))}</p>" * (not fit)
    result, labels = answer.result, answer.labels

    def on_axes(draw: Any) -> Callable[[Any], None]:
        return lambda figure: draw(figure.add_subplot(), result, labels)

    plots = fit_plots(result, labels) if fit else PLOTS
    return _grid([_image(description, on_axes(draw)) for description, draw in plots.items()])


def _grid(images: list[str], kind: str = "") -> str:
    return f'<div class="plots {kind}">{"".join(images)}</div>' * bool(images)


def _image(
    description: str, draw: Callable[[Any], None], size: tuple[float, float] = (6, 3.6)
) -> str:
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(figure)
        figure.savefig(buffer, format="svg")
    # As an image, nothing in a plot can run as a script.
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{data}">'
