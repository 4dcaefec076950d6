"""What a solve shows in Python: nothing unless asked, then lines, a summary and plots."""

import logging

import numpy as np
from support import HS71, HS71_START, frozen_hs71, python

from dfo_sqp import minimize


def test_silent_but_for_logging(capfd, caplog):
    with caplog.at_level(logging.WARNING, "dfo_sqp"):
        minimize(frozen_hs71, HS71_START, noise=1.0, **HS71)
    assert capfd.readouterr() == ("", "")
    assert "contradict" in caplog.text


def test_piped_progress_is_one_plain_line_for_each_iteration(capsys):
    result = minimize(frozen_hs71, HS71_START, disp=True, **HS71)
    out = capsys.readouterr().out
    assert sum(line.startswith("iteration") for line in out.splitlines()) == result.nit
    assert "\x1b" not in out
    assert out.endswith(f"{result}\n")
    assert len(str(result).splitlines()) == 6


def test_plot_shows_the_history():
    result = minimize(frozen_hs71, HS71_START, **HS71)
    drawn = [line.get_ydata() for line in result.plot().axes[0].lines]
    assert any(np.array_equal(one[:-1], [record.fun for record in result.history]) for one in drawn)


def test_plot_is_drawn_once_in_a_notebook():
    cell = "import dfo_sqp; dfo_sqp.minimize(lambda x: x @ x, [1, 2], maxfev=30).plot()"
    script = f"""
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
import matplotlib
shell = InteractiveShell.instance()
matplotlib.use("module://matplotlib_inline.backend_inline")
with capture_output() as shown:
    shell.run_cell({cell!r})
print(sum("image/png" in one.data for one in shown.outputs))
"""
    assert python("-c", script, check=True).stdout.split()[-1] == "1"
