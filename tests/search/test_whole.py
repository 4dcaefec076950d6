"""Whole variables, against a comparison of all their settings."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from support import Watched, frozen_noise, never_run

from dfo_sqp import Optimizer, OutputConstraint, least_squares, minimize, read_journal
from dfo_sqp.problem.lattice import series_values
from dfo_sqp.problem.standard import standard_problem
from dfo_sqp.search.branching import nearest_admissible

GAUGES, STRENGTHS, PRICES = [0.5, 0.8, 1.25, 2.0, 3.15], [1.0, 2.2, 1.5], [1.0, 2.6, 1.2]
PANEL = {
    "bounds": [(1, 9), (0.5, 3.15), (0, 2), (0.5, 4)],
    "constraints": OutputConstraint(ub=1),
    "integrality": [1, 0, 0, 0],
    "values": {1: GAUGES},
    "categorical": [0, 0, 1, 0],
}
START = [7, 2.0, 0, 3.0]


def panel(x, seed=None):
    """The cost and the stress of ribs, a gauge, a material and a depth."""
    ribs, gauge, material, depth = x
    assert (ribs % 1, gauge in GAUGES, material % 1) == (0, True, 0)
    cost = PRICES[int(material)] * (0.4 * ribs * depth + 3 * gauge) + 0.5 * ribs + depth**2
    return round(cost, 5), round(25 / (STRENGTHS[int(material)] * ribs * gauge**0.5 * depth**2), 5)


def least_cost():
    costs = []
    for ribs, gauge, material in product(range(1, 10), GAUGES, range(3)):
        depth = max((25 / (STRENGTHS[material] * ribs * gauge**0.5)) ** 0.5, 0.5)
        costs += [panel([ribs, gauge, material, depth])[0]] * (depth <= 4)
    return min(costs)


@pytest.mark.parametrize("options", [{}, {"batch": 6}, {"starts": 2}, {"seeded": True}], ids=str)
def test_counts_values_and_choices(options):
    result = minimize(panel, START, **PANEL, **options)
    assert (result.success, "neighbouring values" in result.message) == (True, True)
    assert panel(result.x)[1] <= 1
    assert panel(result.x)[0] == pytest.approx(least_cost(), rel=1e-3)


@pytest.mark.parametrize("factor", [100, 1e4])
def test_neighbour_that_meets_the_limit_only_far_away(factor):
    """A second stage gains 1, and needs `factor` times the support, which costs 0.5."""

    def plant(x):
        stages, support = x
        return 0.5 * np.log(support) / np.log(factor) - stages, (factor**stages / support) ** 0.5

    result = minimize(
        plant,
        [0, 1.2],
        bounds=[(0, 1), (0.5, None)],
        integrality=[1, 0],
        constraints=OutputConstraint(ub=1),
        rng=0,
    )
    assert result.success
    assert result.x == pytest.approx([1, factor], rel=1e-2)


@pytest.mark.parametrize("seed", range(5))
def test_valley_that_runs_between_the_points_of_the_lattice(seed):
    """From (0, 0), every point with x[0] = 1 is higher, though the valley's floor falls."""

    def valley(x):
        return round(150 * (x[1] - 2.33 * x[0]) ** 2 + (x[0] - 3.3) ** 2 + (x[2] - 1) ** 2, 4)

    bounds = [(0, 12), (0, 30), (0, 5)]
    result = minimize(valley, [0, 0, 3], bounds=bounds, integrality=[1, 1, 0], rng=seed)
    assert result.x == pytest.approx([3, 7, 1], abs=0.05)


def test_failed_runs_and_a_start_off_the_lattice():
    def flaky(x):
        return (np.nan, np.nan) if x[0] != 7 and frozen_noise(x) > 1.5 else panel(x)

    result = minimize(flaky, [6.8, 1.9, 0, 3], **PANEL)
    assert (result.nfail > 0, "start was moved" in result.message) == (True, True)
    assert result.fun == pytest.approx(least_cost(), rel=0.01)


def test_journal_resumes_and_is_reused(tmp_path):
    path, whole = tmp_path / "runs", minimize(panel, START, **PANEL)
    minimize(panel, START, **PANEL, journal=path, maxfev=25)
    assert minimize(panel, START, **PANEL, journal=path).x.tolist() == whole.x.tolist()
    assert len(read_journal(path).x) == whole.nfev
    again = minimize(panel, START, **PANEL, reuse=path, maxfev=10)
    assert again.fun == pytest.approx(least_cost(), rel=1e-3)
    assert again.x[:3].tolist() == whole.x[:3].tolist()


def test_ask_and_tell():
    optimizer = Optimizer([9, 9], bounds=[(-20, 20)] * 2, integrality=1)
    while not optimizer.done:
        points = optimizer.ask()
        assert not (points % 1).any()
        optimizer.tell([(a - 2.3) ** 2 + 3 * (b + a - 0.8) ** 2 for a, b in points])
    assert optimizer.result.x.tolist() == [2, -1]


def test_no_run_breaks_a_linear_constraint():
    weights = np.array([5.0, 1.0, 9.0])
    fun = Watched(lambda x: weights @ (1 / x))
    result = minimize(
        fun,
        [1, 1, 1],
        bounds=[(1, 12)] * 3,
        integrality=1,
        constraints=optimize.LinearConstraint([1, 1, 1], 14, 14),
    )
    splits = [one for one in product(range(1, 13), repeat=3) if sum(one) == 14]
    assert tuple(result.x) == min(splits, key=lambda one: weights @ (1 / np.array(one)))
    assert (fun.points.sum(axis=1) == 14).all()


def test_heavy_noise_is_averaged_on_the_lattice():
    rng = np.random.default_rng(0)
    fun = Watched(lambda x: (x[0] - 4.2) ** 2 + (x[1] - 0.25 * x[0]) ** 2 + rng.normal())
    result = minimize(fun, [8, 0.0], bounds=[(0, 10), (-2, 4)], integrality=[1, 0], maxfev=300)
    assert result.x == pytest.approx([4, 1], abs=0.3)
    assert not (fun.points[:, 0] % 1).any()


def test_fit_gives_errors_for_its_continuous_parameters():
    times = np.linspace(0.1, 2, 20)
    data = np.random.default_rng(0).normal(1.5 * times**3, 0.05)
    fit = least_squares(
        lambda x: x[0] * times ** x[1] - data, [1, 1], bounds=[(0.1, 5), (1, 6)], integrality=[0, 1]
    )
    (height,), (squares,), *_ = np.linalg.lstsq(times[:, None] ** 3, data)
    assert fit.x == pytest.approx([height, 3], rel=1e-4)
    assert fit.x_error[0] == pytest.approx((squares / 19 / np.sum(times**6)) ** 0.5, rel=0.01)
    assert "Whole, with no error" in fit.message


@given(st.lists(st.integers(1, 9), min_size=3, max_size=3), st.integers(0, 60))
def test_branching_finds_a_start_whenever_there_is_one(row, total):
    rule = optimize.LinearConstraint(row, total, total)
    problem = standard_problem([2, 2, 2], [(0, 4)] * 3, rule, 1, None, None)
    found = nearest_admissible(problem, problem.start)
    allowed = [one for one in product(range(5), repeat=3) if np.dot(row, one) == total]
    assert tuple(found) in allowed if allowed else found is None


def test_series_have_the_values_of_iec_60063():
    assert series_values("E6", 100, 1000).tolist() == [100, 150, 220, 330, 470, 680, 1000]
    assert series_values("E24", 2.5, 4.5).tolist() == [2.7, 3.0, 3.3, 3.6, 3.9, 4.3]
    assert series_values("E192", 9.0, 9.4).tolist() == [9.09, 9.2, 9.31]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": {0: []}}, "one or more finite numbers"),
        ({"values": {5: [1, 2]}}, "Give an index from 0 to 1"),
        ({"values": {0: range(10**9)}}, "the limit is 10000"),
        ({"integrality": [1, 2]}, "a 0 or a 1"),
        ({"integrality": 1, "bounds": [(0.2, 0.8)] * 2}, "no whole number from 0.2 to 0.8"),
        ({"categorical": [1, 0]}, "Give bounds"),
        ({"categorical": 1, "bounds": [(0, 99)] * 2}, "the limit is 20"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(never_run, [0.5, 0.5], **options)


def test_limit_on_whole_variables_alone_gets_further_starts():
    def wells(x):
        return min((x[0] - 3) ** 2, (x[0] - 50) ** 2 - 9), x[0] - 55

    posed = {"bounds": [(0, 60)], "constraints": OutputConstraint(ub=0), "integrality": [1]}
    assert minimize(wells, [1], **posed, starts=1).x[0] == 3
    assert [one.x[0] for one in minimize(wells, [1], **posed).minima] == [50, 3]
