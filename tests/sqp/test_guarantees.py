"""What holds for every status, over families of rough functions; and that they get solved."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Watched, frozen_noise

from dfo_sqp import OutputConstraint, Status, gradient, minimize
from noise_estimation import estimate_noise

SHAPES = {
    "bowl": lambda y: y @ y,
    "kinks": lambda y: np.abs(y).sum() + y.max(),
    "steps": lambda y: y @ y + np.floor(2 * y).sum(),
    "waves": lambda y: np.cos(7 * y).sum() + 0.1 * y @ y,
    "cliff": lambda y: y @ y + 40.0 * (y[0] < 0.3),
}
LIMITS = {
    "smooth": lambda y: y @ y - 4,
    "worst": lambda y: np.abs(y).max() - 2,
    "yes or no": lambda y: float(y @ y > 4),
}


@settings(max_examples=40)
@given(
    st.sampled_from(list(SHAPES)),
    st.sampled_from(list(LIMITS)),
    st.sampled_from([None, np.nan, 1e10]),
    st.sampled_from([0.0, 1e-4]),
    st.integers(5, 220),
    st.integers(0, 1000),
)
def test_answer_is_feasible_no_worse_than_any_run_and_true(shape, limit, mark, level, budget, seed):
    rng = np.random.default_rng(seed)
    start, target = rng.uniform(-1, 1, 2), 2 * rng.normal(size=2)

    def true(x):
        return SHAPES[shape](x - target), LIMITS[limit](x)

    def fails(x):
        return mark is not None and (x != start).any() and frozen_noise(x) > 1.6

    def simulator(x):
        f, c = true(x)
        return (mark, mark) if fails(x) else (f + level * rng.uniform(-1, 1), c)

    fun = Watched(simulator)
    result = minimize(fun, start, constraints=OutputConstraint(ub=0), maxfev=budget, rng=seed)
    f, c = true(result.x)
    # Steps of 1 that come everywhere may rightly pass for noise.
    margin = np.array([1e-6 + 4 * level + 2 * (shape == "steps"), 1e-6])
    assert c <= margin[1]
    feasible = [true(x)[0] for x in fun.points if true(x)[1] <= 0 and not fails(x)]
    pull = np.abs(np.nan_to_num(result.multipliers[0]))
    assert f <= min(feasible) + 2 * (margin[0] + pull * margin[1]) + 3 * level
    assert abs(result.fun - f) <= margin[0] + 2 * level
    assert abs(result.constr[0] - c) <= margin[1]


@pytest.mark.parametrize("marker", [1e10, -1e20, 99999.0])
@pytest.mark.parametrize("where", ["region", "scattered", "constraint alone"])
def test_markers_count_as_failed_runs(marker, where):
    def marked(x):
        return x[0] + x[1] < 0.4 if where == "region" else x[0] != 0.25 and frozen_noise(x) > 0.8

    def simulator(x):
        f, c = round((x[0] - 1) ** 2 + (x[1] - 2) ** 2, 5), round(x @ x, 5)
        return (f, c) if not marked(x) else (f if where == "constraint alone" else marker, marker)

    fun = Watched(simulator)
    result = minimize(fun, [0.25, 0.16], constraints=OutputConstraint(ub=1.25))
    assert result.success
    np.testing.assert_allclose(result.x, [0.5, 1], atol=5e-3)
    assert result.nfail == sum(map(marked, fun.points)) > 0
    assert all(np.array_equal(fun.points[one.run - 1], one.x) for one in result.failures)
    assert "marks a failure" in result.message


def test_a_very_steep_start_is_no_marker():
    result = minimize(lambda x: float(f"{np.exp(60 * x[0]) + (x[0] + 1) ** 2:.3e}"), [0.5])
    assert (result.nfail, round(result.x[0], 1)) == (0, -1)


@pytest.mark.parametrize("size", [3, 35])
def test_runs_that_look_too_good_are_set_aside(size):
    def liar(x):
        return np.sum((x - 1) ** 2) + 1e-5 * frozen_noise(-x) - 30 * max(frozen_noise(x) - 1.9, 0)

    for seed in range(20):  # a short solve may meet no lie at all
        fun = Watched(liar)
        result = minimize(fun, np.full(size, 2.5), rng=seed)
        if lied := any(frozen_noise(x) > 2 for x in fun.points):
            break
    assert lied
    assert np.sum((result.x - 1) ** 2) < 1e-3
    assert abs(result.fun) < 1e-3
    assert "set aside" in result.message


@pytest.mark.parametrize(
    ("fun", "start", "least", "within"),
    [
        # Charalambous and Bandler's second problem, with its published minimum.
        (
            lambda x: max(x[0] ** 2 + x[1] ** 4, np.sum((2 - x) ** 2), 2 * np.exp(x[1] - x[0])),
            [1, -0.1], 1.9522245, 1e-6,
        ),
        (lambda x: np.abs(np.cumsum(x) - [1, 3, 2]).sum(), [0.3, 0.2, 0.1], 0, 1e-5),
        (lambda x: np.sum((x - 2) ** 2) + 5 * (x.sum() > 2), [0.2, 0.1], 2, 1e-2),
        (lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [0, 1], -27 / 256, 1e-6),
        (lambda x: min(np.sum((x - 4) ** 2) - 9, 0), [1, 1], -9, 1e-6),
        (lambda x: np.sin(x[0]) + (x[1] - 1) ** 2, [5000, 3], -1, 1e-6),
        (lambda x: (np.tanh(1e8 * x[0]) - 0.5) ** 2, [0], 0, 1e-5),
        (lambda x: np.sum((x[2:] - 1) ** 2) + x[0] * x[1] + np.sum(x[:2] ** 4) / 2,
         [0] * 33, -0.25, 1e-6),
    ],
    ids=["kinks", "l1", "jump", "inflection", "plateau", "periodic", "tiny", "saddle"],
)  # fmt: skip
def test_rough_function_is_solved(fun, start, least, within):
    assert fun(minimize(fun, start).x) <= least + within


@pytest.mark.parametrize("turns", [8, 40, 97, 203])
def test_period_that_divides_the_first_steps_is_found(turns):
    result = minimize(lambda x: np.sin(x[0]) + (x[1] - 1) ** 2, [200 * np.pi * turns + 1, 3])
    assert result.fun == pytest.approx(-1, abs=1e-6)


def test_wild_twin_leaves_one_run_set_aside():
    points = []

    def simulator(x):
        """Lies once: in the first twin of a step, which a kink has made suspect."""
        gaps = [np.abs(x - earlier).max() for earlier in points[9:]]
        twin = min(gaps, default=1) < 1e-6 and not hasattr(simulator, "lied")
        points.append(x)
        if twin:
            simulator.lied = True
        return np.abs(x - [-2, 1]).sum() - 20 * twin

    result = minimize(simulator, [0.3, -0.1])
    assert simulator.lied and "1 of the runs disagreed" in result.message
    np.testing.assert_allclose(result.x, [-2, 1], atol=1e-4)


def test_runaway_past_a_kinked_constraint_is_not_unbounded():
    result = minimize(
        np.sum, np.zeros(4), constraints={"type": "ineq", "fun": lambda x: min(x) + 2}
    )
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, -2, atol=1e-5)


@pytest.mark.parametrize("x", [700.0, 3e4])
def test_waves_far_from_zero_are_neither_noise_nor_flat(x):
    assert estimate_noise(lambda y: np.cos(y[0]), [x]).sigma < 1e-10
    for method in ("forward", "central", "richardson"):
        found = gradient(lambda y: np.cos(y[0]), [x], method=method)
        assert abs(found.value[0] + np.sin(x)) <= found.error[0] < 1e-4


@pytest.mark.parametrize("method", ["central", "richardson"])
def test_slope_at_the_end_of_the_domain(method):
    found = gradient(lambda y: np.nan if y[0] > 1 else (1 - y[0]) ** 0.5, [1 - 1e-6], method=method)
    assert found.value[0] == pytest.approx(-500, rel=1e-4)


def printed(values):
    return np.array([float(f"{value:.5g}") for value in np.atleast_1d(values)])


@pytest.mark.parametrize("start", [6, 6.5, 7, 7.5, 9, 10, 11, 12])
def test_error_bar_covers_the_coarser_digit_above_a_limit_of_one(start):
    def sag(x):
        return np.sum([61, 37, 19, 7, 1] / x**3)

    options = {"bounds": [(1, 30)] * 5, "constraints": OutputConstraint(ub=1), "rtol": 0.01}
    result = minimize(
        lambda x: (printed(0.0624 * x.sum())[0], printed(sag(x))), [start] * 5, **options
    )
    assert abs(result.constr[0] - sag(result.x)) <= result.constr_error[0] < 2e-4


@pytest.mark.parametrize("seed", range(8))
def test_large_printed_value_among_many_outputs_is_no_marker(seed):
    """The least ellipsoid around 300 points. Far from the start, its limits soar."""
    mixing = [[3, 1, 0], [0, 1, 0.5], [0, 0, 0.4]]
    cloud = np.random.default_rng(5).normal(size=(300, 3)) @ mixing + [5, 2, 1]

    def ellipsoid(x):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = x[:6]
        reaches = (((cloud - x[6:]) @ root) ** 2).sum(axis=1)
        return printed(1 / root.diagonal().prod())[0], printed(reaches)

    start = np.random.default_rng(seed).normal(1, 0.05, 9) * [0.05, 0, 0.05, 0, 0, 0.05, 4, 1, 0]
    bounds = [(0.005 if value else -5, 5) for value in start[:6]] + [(-20, 20)] * 3
    result = minimize(
        ellipsoid, start, bounds=bounds, constraints=OutputConstraint(ub=1), maxfev=70
    )
    assert result.nfail == 0
