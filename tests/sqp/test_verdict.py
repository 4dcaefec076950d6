"""The manual's guarantees, in every mode, with seeds, whole variables, `tol` and failed runs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import HS71, HS71_F, HS71_START, Watched, frozen_noise, hs71, noisy_hs71

from dfo_sqp import OutputConstraint, Status, minimize

# The noise that leads to each mode. Kinks lead to the nonsmooth one.
LEVELS = {"smooth": 1e-5, "nonsmooth": 1e-5, "stochastic": 0.3}


@settings(max_examples=20)
@given(
    mode=st.sampled_from(list(LEVELS)),
    seeded=st.booleans(),
    whole=st.booleans(),
    tol=st.sampled_from([None, 0.05]),
    failure=st.sampled_from([None, "scattered", "outage"]),
    draw=st.integers(0, 1000),
)
def test_guarantees_hold_in_every_mode(mode, seeded, whole, tol, failure, draw):
    rng, level, points = np.random.default_rng(draw), LEVELS[mode], []
    # The limit x[1] <= 1 holds at the minimum, and the other two variables reach their targets.
    target, start = np.array([rng.integers(-2, 3), 2.0, rng.uniform(-2, 2)]), [4.0, -3.0, 3.5]
    outage = range(first := int(rng.integers(5, 60)), first + 8)

    def mean(x):
        misses = np.abs(x - target)
        return float(misses.sum() if mode == "nonsmooth" else misses @ misses), x[1] - 1

    def simulator(x, seed=None):
        points.append(x.copy())
        scattered = failure == "scattered" and len(points) > 1 and frozen_noise(x) > 1.7
        if scattered or (failure == "outage" and len(points) in outage):
            return np.nan, np.nan
        errors = level * (np.random.default_rng(seed) if seeded else rng).normal(size=2)
        return mean(x)[0] + errors[0], mean(x)[1] + errors[1] / 10

    result = minimize(
        simulator,
        start,
        bounds=[(-5, 5)] * 3,
        constraints=OutputConstraint(ub=0),
        integrality=[whole, False, False],
        seeded=seeded,
        tol=tol,
        maxfev=250,
        rng=draw,
    )
    objective, limit = mean(result.x)
    assert result.nfev == len(points) <= 250
    assert (np.abs(points) <= 5).all()
    assert not whole or (np.array(points)[:, 0] % 1 == 0).all()
    usual = result.status in (Status.CONVERGED, Status.MAXFEV, Status.STALLED)
    assert usual or (result.status == Status.SIMULATOR_FAILING and len(points) in outage)
    assert objective <= mean(np.array(start))[0]
    assert limit <= 0.4 * level
    assert abs(result.fun - objective) <= max(3 * result.fun_error, 6 * level)
    if result.success:
        assert abs(result.constr[0] - limit) <= 2 * result.constr_error[0] + 1e-9
        # The bound may fail one time in twenty, but a success at five times that is false.
        assert objective - 1 <= 5 * max(result.excess, level)
        assert objective - 1 <= 2 * max(tol or 0, 50 * level if level < 0.1 else level)


@pytest.mark.slow
def test_excess_covers_the_truth_and_is_of_use():
    left, bounds = [], []
    for seed in range(20):
        result = minimize(noisy_hs71(1e-3, seed), HS71_START, **HS71, rng=seed)
        assert result.success
        left.append(hs71(result.x)[0] - HS71_F)
        bounds.append(result.excess)
    assert np.mean(np.array(left) <= bounds) >= 0.95
    assert np.median(bounds) < 1e-2


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_rtol_is_met_in_fewer_runs_than_the_floor(seed):
    def solve(**options):
        return minimize(noisy_hs71(1e-6, seed), HS71_START, **HS71, rng=seed, **options)

    early = solve(rtol=0.005)
    assert early.success
    assert hs71(early.x)[0] - HS71_F <= early.excess <= 0.01 * HS71_F
    assert early.nfev < solve().nfev


def test_deterministic_simulator_is_not_run_twice_at_a_point():
    fun = Watched(lambda x: round((x[0] - 1) ** 2 + np.cosh(x[1] - x[0]), 6))
    assert minimize(fun, [3.0, 0.5], rtol=1e-3).success
    assert len(np.unique(fun.points, axis=0)) == len(fun.points)


def test_constant_objective_costs_the_same_whatever_its_value():
    def runs(value):
        return minimize(
            lambda x: (value, x @ x), [2.0, 2.0], constraints=OutputConstraint(ub=1)
        ).nfev

    assert abs(runs(1.0) - runs(2.0)) <= 5


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("beyond", [np.nan, 20.0], ids=["failing", "jump"])
@pytest.mark.slow
def test_no_success_is_claimed_partway_along_an_edge(beyond, seed):
    def simulator(x):  # the least value inside the disc is 9, at (1.2, 1.6)
        return np.sum((x - [3, 4]) ** 2) + (0 if x @ x < 4 else beyond)

    result = minimize(simulator, np.array([0.9, -0.5]) + 0.06 * seed, rng=seed, maxfev=500)
    # Beyond a jump there is another minimum, at (3, 4).
    assert result.fun == pytest.approx(20) or result.fun < 9 + (1e-3 if result.success else 0.2)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("rtol", [None, 0.005])
@pytest.mark.slow
def test_failed_runs_do_not_show_a_minimum(rtol, seed):
    rng, slope = np.random.default_rng(seed), np.array([1.0, 2.0])

    def simulator(x):
        return np.nan if x @ x > 4 else 10 + slope @ x + rng.uniform(-1e-4, 1e-4)

    result = minimize(simulator, -0.3 * rng.random(2) * slope, rtol=rtol, maxfev=400)
    assert not result.success
    assert slope @ result.x < -2 * 5**0.5 + 0.3


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_failed_runs_do_not_rule_out_a_neighbouring_count(seed):
    rng = np.random.default_rng(seed)

    def simulator(x):  # a count of 3 is the best, wherever the others are
        return np.nan if x[0] + x[1] > 2 else np.sum((x - [2, 2, 3.3]) ** 2) + rng.normal(0, 0.1)

    options = {"bounds": [(-4, 4), (-4, 4), (0, 9)], "integrality": [0, 0, 1], "maxfev": 400}
    result = minimize(simulator, [*rng.uniform(-2, 0.5, 2), 7], tol=0.02, **options)
    assert not result.success or result.x[2] == 3


def test_an_edge_that_holds_the_answer_is_named():
    result = minimize(lambda x: np.nan if x[0] > 1 else round(-x[0], 4), [0.0])
    assert result.status == Status.STALLED and "No output measures that edge" in result.message
    assert result.x[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_the_excess_of_a_success_means_something_at_two_digits(seed):
    def cantilever(x):
        outputs = 0.0624 * x.sum(), np.sum([61, 37, 19, 7, 1] / x**3)
        return tuple(float(f"{one:.2g}") for one in outputs)

    start = np.random.default_rng(seed + 3).uniform(3, 9, 9)[4:]
    result = minimize(cantilever, start, bounds=[(1, 20)] * 5, constraints=OutputConstraint(ub=1))
    assert not result.success or 0.0624 * result.x.sum() - 1.34 <= result.excess < 1.34


@pytest.mark.parametrize("seed", range(12))
def test_tol_does_not_stop_on_a_saddle_between_the_axes(seed):
    def saddle(x):  # 0.5 at the origin, and 0 at (1, 1)
        return x @ x - 3 * x[0] * x[1] + (x**4).sum() / 4 + 0.5

    start = np.random.default_rng(seed).normal(0, 0.02, 2)
    assert minimize(saddle, start, tol=0.01, rng=seed).fun < 0.01


@pytest.mark.parametrize("seed", [2, 4, 6, 13])
def test_rtol_does_not_stop_in_a_curved_valley(seed):
    start = np.random.default_rng(seed + 100).uniform(-2, 2, 4)
    result = minimize(lambda x: round(optimize.rosen(x) + 5, 6), start, rtol=0.005, rng=seed)
    assert optimize.rosen(result.x) - optimize.minimize(optimize.rosen, result.x).fun < 0.025


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_code_of_nines_is_no_result(seed):
    def simulator(x):
        if np.sin(37 * x[0] + 11 * x[1]) > 0.9 and x @ x > 1:
            return -999.0, -999.0
        return round(np.sum((x - [2, 1]) ** 2), 5), round(x @ x, 5)

    start = np.random.default_rng(seed).uniform(-0.6, 0.6, 2)
    result = minimize(simulator, start, constraints=OutputConstraint(ub=4), rng=seed)
    assert result.fun == pytest.approx((5**0.5 - 2) ** 2, abs=5e-3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_lopsided_minimum_under_heavy_noise_is_not_rounded_off(seed):
    means, spreads = np.array([100, 50]), np.array([20, 5])

    def cost(stock, seed):  # a unit that is short costs four times one that is left over
        left = stock - np.random.default_rng(seed).normal(means, spreads, (200, 2))
        return np.maximum(left, -4 * left).sum(axis=1).mean()

    def mean_cost(z):
        return spreads @ (z + 5 * (stats.norm.pdf(z) - z * stats.norm.sf(z)))

    options = {"seeded": True, "tol": 0.05, "maxfev": 1500, "rng": seed}
    result = minimize(cost, [60.0, 30], bounds=[(0, 300)] * 2, **options)
    assert result.success
    best = mean_cost(stats.norm.ppf([0.8, 0.8]))
    assert mean_cost((result.x - means) / spreads) - best < 0.05


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_tol_does_not_stop_on_the_tail_of_a_peak(seed):
    start = np.random.default_rng(seed).normal(size=6)
    start *= 4.5 / np.linalg.norm(start)
    assert minimize(lambda x: -np.exp(-np.sum((x - 9) ** 2)), 9 + start, tol=1e-3).fun < -0.999


@pytest.mark.slow
@pytest.mark.parametrize("draw", range(2))
def test_steep_start_lets_no_one_seed_stand_for_the_mean(draw):
    def simulator(x, seed):  # the tilt has a mean of 0, so the least mean is at (1, 1)
        return (
            np.cosh(x[0] - 1) + (x[1] - 1) ** 2 + np.random.default_rng(seed).normal(0, 0.5, 2) @ x
        )

    result = minimize(simulator, [25.0, 3.0], seeded=True, rng=draw, maxfev=600)
    assert not result.success or np.abs(result.x - 1).max() < 0.4


@pytest.mark.parametrize("seed", range(8))
def test_a_slice_whose_first_run_meets_an_outage_is_tried_again(seed):
    slices, licence = [], {"lost": 0, "back": False}

    def simulator(x):  # by enumeration, the best counts are (6, 5), and (6, 4) is 0.017 worse
        # The outage begins when the solve turns from a slice that it has finished to another.
        finished = len(slices) >= 20 and len(set(slices[-20:])) == 1
        slices.append(tuple(x[:2]))
        if licence["lost"] or (finished and slices[-1] != slices[-2] and not licence["back"]):
            licence.update(lost=(licence["lost"] + 1) % 6, back=True)
            raise OSError("no licence")
        cost = 1.3 * x[0] + 2.1 * x[1] + x[0] * x[2] ** 2 + 0.6 * x[1] * x[3] ** 2
        return round(cost, 4), round(9 / (x[0] * x[2]) + 14 / (x[1] * x[3]), 4)

    result = minimize(
        simulator,
        [11, 2, 2, 3],
        bounds=[(1, 12)] * 2 + [(0.1, 8)] * 2,
        integrality=[1, 1, 0, 0],
        constraints=OutputConstraint(ub=3),
        catch=OSError,
        rng=seed,
    )
    assert licence["back"]
    assert result.x[:2].tolist() == [6, 5]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_no_success_is_claimed_where_three_curved_kinks_meet(seed):
    def ridge(x):  # its only minimum is 0
        kinks = [x[1] - x[0] ** 2, x[2] - x[0] * x[1], x[3] - np.hypot(1, x[2]) + 2**0.5 - 1]
        return np.abs(kinks) @ [4, 3, 2] + (x[0] - 1) ** 2

    result = minimize(ridge, np.random.default_rng(seed).uniform(-1.5, 2, 4), maxfev=1000)
    assert not result.success or result.fun <= 10 * result.excess


@pytest.mark.slow
def test_excess_counts_the_margin_to_a_noisy_limit():
    covered = 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        result = minimize(  # the least value within the limit is 1, at (1, 0)
            lambda x, rng=rng: (x[0] + x[1] ** 2, x[0] + rng.normal(0, 0.3)),
            [3.0, 1.0],
            bounds=[(-4, 4)] * 2,
            constraints=OutputConstraint(lb=1),
            rng=seed,
            maxfev=200,
        )
        covered += result.x[0] + result.x[1] ** 2 - 1 <= result.excess
    assert covered == 6


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_no_success_is_claimed_where_noise_blurs_a_curved_kink(seed):
    def ring(x):  # its only minimum is 2, at (-1, 0)
        return 3 + x[0] + 20 * abs(x @ x - 1)

    rng = np.random.default_rng(seed)
    result = minimize(lambda x: ring(x) + rng.normal(0, 3e-3), [0.8, 0.7], maxfev=300)
    assert not result.success or ring(result.x) - 2 <= result.excess
