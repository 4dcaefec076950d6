"""The tutorial's steps, against the filter's transfer function."""

import shutil
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
FILES = [ROOT / "examples" / "tutorial" / name for name in ("supply.cir", "problem.toml")]


def ripple_and_peak(inductance, capacitance, damping):
    s = 2j * np.pi * np.append(1e5, np.geomspace(500, 5000, 200))[:, None]
    shunt = 1 / (1 / 6 + 1 / (damping + 1e6 / (s * capacitance)))
    level = 20 * np.log10(abs(shunt / (shunt + inductance * (0.002 + 1e-6 * s))))
    return level[0], level[1:].max(axis=0)


@pytest.mark.parametrize("file", FILES)
def test_the_page_shows_the_files_as_they_are(file):
    assert file.read_text() in (ROOT / "docs" / "tutorial.md").read_text()


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_the_filter_has_the_yield_that_the_page_promises(command, solve, tmp_path):
    problem = [shutil.copy(file, tmp_path) for file in FILES][1]
    assert command("check", problem)[0] == 0
    found = solve("--yield", 0.99, "--tol", "0.5%", problem=problem)
    design = [found["x"][name] for name in ("inductance", "capacitance", "damping")]
    builds = np.random.default_rng(0).normal(1, np.array([0.1, 0.1, 0.05]) / 3, (8000, 3)) * design
    ripple, peak = ripple_and_peak(*builds.T)
    assert 0.987 < np.mean((ripple <= -40) & (peak <= 3)) < 0.997
    assert found["outputs"]["volume"] == pytest.approx(2.6, abs=0.05)
    assert command("report", problem)[0] == 0
