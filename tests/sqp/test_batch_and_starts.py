"""`batch=` and `starts=`, on problems whose minima are known."""

import joblib
import numpy as np
import pytest
from scipy import optimize
from support import (
    HS71,
    HS71_START,
    Rounds,
    Watched,
    frozen_hs71,
    frozen_noise,
    hs71_error,
    never_run,
)

from dfo_sqp import Optimizer, SimulationFailed, Status, minimize

BOX = [(-2, 2)] * 2
# Each variable has a deep well and a shallow one, at the outer roots of the derivative.
DEEP, _, SHALLOW = np.sort(np.roots([4, 0, -4, 0.3]))


def wells(x):
    return np.sum((x**2 - 1) ** 2 + 0.3 * x) + 1e-6 * frozen_noise(x)


@pytest.mark.parametrize("batch", [2, 5, 16, 200])
def test_batch_lengthens_the_wait_only_if_it_is_small(batch):
    plain, filled = Rounds(), Rounds()
    minimize(frozen_hs71, HS71_START, workers=plain, **HS71)
    result = minimize(frozen_hs71, HS71_START, workers=filled, batch=batch, **HS71)
    before, after = (sum(-(-size // batch) for size in one.sizes) for one in (plain, filled))
    assert result.success and hs71_error(result.x) < 5e-4
    assert after <= before * (1 if batch >= 16 else 1.5)


def test_batch_shortens_the_wait_with_many_variables():
    def bowl(x):
        return np.sum(np.cosh(x - 1) * np.linspace(1, 9, x.size)) + 1e-7 * frozen_noise(x)

    plain, filled = Rounds(), Rounds()
    minimize(bowl, np.full(32, 2.0), workers=plain)
    result = minimize(bowl, np.full(32, 2.0), workers=filled, batch=80)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert len(filled.sizes) < 0.8 * len(plain.sizes)


@pytest.mark.parametrize("options", [{"batch": 12}, {"starts": 4}, {"batch": 30, "starts": 3}])
def test_path_depends_on_neither_workers_nor_pauses(options, tmp_path):
    options = options | {"bounds": BOX}
    whole = minimize(wells, [0.5, 0.5], **options)
    minimize(wells, [0.5, 0.5], maxfev=37, n_jobs=2, journal=tmp_path / "a", **options)
    resumed = minimize(wells, [0.5, 0.5], journal=tmp_path / "a", **options)
    asked = Optimizer([0.5, 0.5], **options)
    while not asked.done:
        asked.tell(list(map(wells, asked.ask())))
    for result in (resumed, asked.result):
        assert (result.nfev, result.x.tolist()) == (whole.nfev, whole.x.tolist())


@pytest.mark.parametrize(("options", "hints"), [({}, 1), ({"batch": 8}, 0), ({"n_jobs": 2}, 0)])
def test_idle_workers_are_pointed_out_once(options, hints, capsys):
    with joblib.parallel_config("threading"):
        minimize(wells, [0.5, 0.5], disp=True, **{"n_jobs": 8} | options)
    assert capsys.readouterr().out.count("batch=8") == hints


def test_starts_list_each_minimum_once_and_the_lowest_first():
    fun, rounds = Watched(wells), Rounds()
    result = minimize(fun, [0.5, 0.5], bounds=BOX, starts=16, workers=rounds)
    corners = [[DEEP, DEEP], [DEEP, SHALLOW], [SHALLOW, DEEP], [SHALLOW, SHALLOW]]
    found = np.array([one.x for one in result.minima])
    assert result.success and fun.points[0].tolist() == [0.5, 0.5] and abs(fun.points).max() <= 2
    np.testing.assert_allclose(result.x, DEEP, atol=2e-3)
    np.testing.assert_allclose(
        sorted(found.tolist(), key=lambda x: np.sign(x).tolist()), corners, atol=0.03
    )
    assert (np.diff([one.fun for one in result.minima]) >= 0).all()
    assert sum(one.starts for one in result.minima) == 16
    assert "minimum 4" in str(result)
    apart = [minimize(wells, x, bounds=BOX).nfev for x in fun.points[:16]]
    assert result.nfev < 0.7 * sum(apart) and rounds.sizes[0] == 16


def test_rows_of_starts_with_given_derivatives():
    result = minimize(
        wells, [0.5, 0.5], jac=lambda x: 4 * x * (x**2 - 1) + 0.3, starts=[[-0.6, -0.6], [0.6, 0.7]]
    )
    assert [(one.x.round(1).tolist(), one.starts) for one in result.minima] == [
        ([-1.0, -1.0], 1),
        ([1.0, 1.0], 2),
    ]


@pytest.mark.parametrize("lower", [-np.inf, -1.0])
def test_starts_keep_the_linear_constraints(lower):
    fun, rule = Watched(wells), optimize.LinearConstraint([1, 1], lower, -1, keep_feasible=True)
    minimize(fun, [-0.5, -0.5], bounds=BOX, constraints=rule, starts=6)
    sums = fun.points.sum(axis=1)
    assert lower - 1e-9 <= sums.min() <= sums.max() <= -1 + 1e-9
    assert len(np.unique(fun.points[:6].round(2), axis=0)) == 6


def test_starts_that_fail_are_replaced():
    result = minimize(lambda x: np.nan if x[0] > 0 else wells(x), [0.5, 0.5], bounds=BOX, starts=4)
    np.testing.assert_allclose(result.x, DEEP, atol=2e-3)
    assert "failed at" in result.message
    with pytest.raises(SimulationFailed, match=r"x0 = \[0.5, 0.5\]"):
        minimize(lambda x: np.nan, [0.5, 0.5], starts=3, batch=12)


@pytest.mark.parametrize("maxfev", [1, 6, 30, 70, 150])
def test_no_run_of_any_start_beats_the_answer(maxfev):
    result = minimize(fun := Watched(wells), [0.5, 0.5], bounds=BOX, starts=6, maxfev=maxfev)
    assert result.nfev <= maxfev
    assert wells(result.x) <= min(map(wells, fun.points)) + 1e-3
    assert not result.success or abs(abs(result.x) - 1).max() < 0.05


def test_starts_share_the_limit_on_iterations_and_the_constraints():
    assert minimize(wells, [0.5, 0.5], starts=4, maxiter=3).nit == 3
    result = minimize(frozen_hs71, HS71_START, starts=5, **HS71)
    assert result.status == Status.CONVERGED and hs71_error(result.x) < 5e-4


@pytest.mark.parametrize(
    "options", [{"batch": 0}, {"batch": 1.5}, {"starts": 0}, {"starts": 10**6}, {"starts": [[1]]}]
)
def test_bad_option_is_refused_before_any_run(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        minimize(never_run, [0.5, 0.5], **options)
