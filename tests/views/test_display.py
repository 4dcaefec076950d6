"""What a solve shows in Python: nothing unless asked, then lines, a summary and plots."""

import logging

import numpy as np
from support import HS71, HS71_START, frozen_hs71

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
