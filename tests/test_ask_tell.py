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


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("rounds", [0, 3])
def test_an_unasked_run_in_a_better_valley_takes_the_solve_there(tmp_path, recorded, rounds):
    def valleys(x):  # the deeper one is at -10
        return min((x[0] - 1) ** 2, (x[0] + 10) ** 2 - 5)

    def opened():
        return Optimizer([2.0], journal=tmp_path / "runs.jsonl" if recorded else None)

    optimizer = opened()
    for _ in range(rounds):
        optimizer.tell([valleys(x) for x in optimizer.ask()])
    wanted = optimizer.ask()
    with pytest.raises(ValueError, match="unasked=True"):
        optimizer.tell([-4.0], [[-9.0]])
    optimizer.tell([-4.0, np.nan], [[-9.0], [50.0]], unasked=True)
    assert optimizer.ask().tolist() == wanted.tolist()
    while not optimizer.done:
        if recorded:
            optimizer.close()
            optimizer = opened()
        optimizer.tell([valleys(x) for x in optimizer.ask()])
    assert optimizer.result.success and "replayed step" not in optimizer.result.message
    assert optimizer.result.x == pytest.approx([-10], abs=1e-4)


@pytest.mark.parametrize(("point", "cause"), [(9.0, "outside the bounds"), (2.5, "may not take")])
def test_an_unasked_point_that_the_problem_rules_out_is_refused_with_its_batch(point, cause):
    optimizer = Optimizer([1.0], bounds=[(0, 5)], integrality=[True])
    with pytest.raises(ValueError, match=cause):
        optimizer.tell([7.0, 0.0], [[1.0], [point]], unasked=True)
    assert optimizer.ask().tolist() == [[1.0]]
