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
