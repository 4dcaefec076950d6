"""`Optimizer` follows the path of `minimize`."""

import numpy as np
import pytest
from support import HS71, HS71_START, Watched, frozen_hs71, frozen_noise, never_run

from dfo_sqp import Optimizer, Status, minimize


def flaky(x):
    return np.nan if frozen_noise(x) > 1.1 and x.tolist() != HS71_START else frozen_hs71(x)


def test_same_points_and_answer_as_minimize():
    called, asked = Watched(flaky), Watched(flaky)
    expected, optimizer = minimize(called, HS71_START, **HS71), Optimizer(HS71_START, **HS71)
    while not optimizer.done:
        assert optimizer.result.status == Status.RUNNING
        optimizer.tell([asked(x) for x in optimizer.ask()])
    assert asked.points.tobytes() == called.points.tobytes()
    assert optimizer.result.x.tobytes() == expected.x.tobytes()
    assert optimizer.result.nfail == expected.nfail > 0
    assert optimizer.ask().shape == (0, 4)


def test_with_a_journal_the_optimizer_may_vanish_between_ask_and_tell(tmp_path):
    def reopened():
        return Optimizer(HS71_START, journal=tmp_path / "runs.jsonl", **HS71)

    while len(points := reopened().ask()):
        reopened().tell([flaky(x) for x in points])
    assert reopened().result.x.tobytes() == minimize(flaky, HS71_START, **HS71).x.tobytes()


@pytest.mark.parametrize(
    ("values", "message"),
    [([], "ask gave 1 points"), ([1.0], r"\(f, c\)"), ([(1.0, [1, 2, 3])], "has 2 limits")],
)
def test_wrong_values_are_refused_and_can_be_told_again(values, message):
    optimizer = Optimizer(HS71_START, **HS71)
    with pytest.raises(ValueError, match=message):
        optimizer.tell(values)
    optimizer.tell(np.array([[16.0, 25.0, 52.0]]))
    assert (optimizer.result.nfev, optimizer.result.fun) == (1, 16.0)


def test_constraint_function_is_refused():
    with pytest.raises(ValueError, match="OutputConstraint"):
        Optimizer([1.0], constraints={"type": "eq", "fun": never_run})
