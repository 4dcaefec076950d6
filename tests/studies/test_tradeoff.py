"""`tradeoff` against fronts that are known in closed form."""

import numpy as np
import pytest
from support import Watched, frozen_noise, never_run

from dfo_sqp import OutputConstraint, tradeoff


def outside_a_circle(x):
    """The front is a quarter of the unit circle, which no weighted sum finds."""
    noise = 1e-5 * frozen_noise(x, 3)
    return x[:2] + (x[2] - 0.3) ** 2 + noise[:2], x[:2] @ x[:2] + noise[2]


CIRCLE = {"bounds": [(0, 2)] * 3, "constraints": OutputConstraint(lb=1), "points": 7}


def test_concave_front_is_evenly_covered_and_resumes_for_free(tmp_path):
    found = tradeoff(outside_a_circle, [1.5, 1.2, 1], **CIRCLE, journal=tmp_path / "runs")
    goals = np.array([outside_a_circle(one.x)[0] for one in found.front])
    assert (found.success, len(goals)) == (True, 7)
    assert np.linalg.norm(goals, axis=1) == pytest.approx(1, abs=2e-3)
    assert goals @ [1, -1] == pytest.approx(np.linspace(-1, 1, 7), abs=0.02)
    with pytest.warns(match="code has changed"):
        again = tradeoff(
            fun := Watched(outside_a_circle), [1.5, 1.2, 1], **CIRCLE, journal=tmp_path / "runs"
        )
    assert (len(again.front), fun.calls) == (7, [])


def test_goals_that_agree_give_one_design():
    found = tradeoff(lambda x: ((x[0] - 1) ** 2, np.cosh(x[0] - 1)), [3.0])
    assert [one.x[0] for one in found.front] == [pytest.approx(1, abs=1e-3)]
    assert "do not conflict" in found.message


def test_third_goal_and_too_many_points_are_refused():
    with pytest.raises(ValueError, match="limit"):
        tradeoff(lambda x: (x[0], -x[0], x[0] ** 2), [1.0])
    with pytest.raises(ValueError, match="limited to 200"):
        tradeoff(never_run, [1.0], points=201)


def beaten(design, runs, margin):
    return (np.array(runs) < design.fun - margin).all(axis=1).any()


@pytest.mark.parametrize("budget", [35, 60, 120])
def test_any_budget_gives_a_whole_front_that_no_run_beats(budget):
    fun = Watched(outside_a_circle)
    found = tradeoff(fun, [1.5, 1.2, 1], **CIRCLE, maxfev=budget)
    runs = [goals for goals, square in map(outside_a_circle, fun.calls) if square >= 1.001]
    angles = np.degrees([np.arctan2(*one.fun) for one in found.front])
    assert not found.success and len(angles) >= 5 and angles.min() < 15 and angles.max() > 75
    assert not any(beaten(one, runs, 1e-4) for one in found.front)
    radii = np.array([np.linalg.norm(one.fun) for one in found.front])
    assert all(outside_a_circle(one.x)[1] >= 1 for one in found.front) and np.median(radii) < 1.1
    assert (radii[[one.checked for one in found.front]] < 1.002).all()
    assert not all(one.checked for one in found.front) and "not checked" in repr(found)


def test_a_front_in_pieces_is_spanned_from_one_start():
    def wavy(x):
        return x[0], 1 - x[0] + 0.15 * np.sin(5 * np.pi * x[0]) ** 2 + (x[1] - 0.5) ** 2

    found = tradeoff(wavy, [0.05, 0.9], bounds=[(0, 1)] * 2, points=6)
    true = [wavy([share, 0.5]) for share in np.linspace(0, 1, 2001)]
    assert found.success and not any(beaten(one, true, 3e-3) for one in found.front)
    assert len({round(5 * one.x[0]) for one in found.front}) >= 5


def test_no_whole_neighbour_beats_a_design():
    """The plies are whole, and stiffen a plate more than its width does."""

    def plate(x):
        return x[0] * x[1], 50 / (x[0] * x[1] ** 2)

    found = tradeoff(plate, [2, 2], bounds=[(1, 3), (1, 4)], integrality=[0, 1], points=4)
    true = [plate((width, plies)) for width in np.linspace(1, 3, 401) for plies in range(1, 5)]
    assert found.success and len(found.front) == 4
    assert not any(beaten(one, true, 0.01) for one in found.front)


@pytest.mark.parametrize("budget", [50, 60, 70, 90])
def test_a_run_that_ties_in_one_goal_and_wins_in_the_other_beats_a_design(budget):
    runs = []

    def wavy(x):
        runs.append((x[0], 1 - x[0] + 0.15 * np.sin(5 * np.pi * x[0]) + 3 * (x[1] - 0.4) ** 2))
        return runs[-1]

    for design in tradeoff(wavy, [0.5, 0.9], bounds=[(0, 1)] * 2, maxfev=budget).front:
        assert not (np.array(runs) <= design.fun - [0, 1e-5]).all(axis=1).any()
