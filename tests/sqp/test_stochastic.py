"""Monte Carlo simulators, against means that are known in closed form."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support import never_run

from dfo_sqp import Optimizer, OutputConstraint, gradient, jacobian, minimize, read_journal
from noise_estimation import estimate_noise

MEANS = np.array([4.0, 10.0, 6.0])
START, BOUNDS = 3 * MEANS, [(0.1, None)] * 3


def stock(x, seed):
    """A newsvendor's cost over 20 days of exponential demand: 1 a unit left, 3 a unit short."""
    demand = np.random.default_rng(seed).exponential(MEANS, (20, 3))
    return np.maximum(x - demand, 3 * (demand - x)).sum(axis=1).mean()


def mean_cost(x):
    return np.sum(x - MEANS + 4 * MEANS * np.exp(-x / MEANS))


LEAST = mean_cost(MEANS * np.log(4))
GAIN = mean_cost(START) - LEAST


@pytest.mark.slow
def test_heavy_noise_is_averaged_untold(capsys):
    rng = np.random.default_rng(0)
    results = [minimize(lambda x: stock(x, rng), START, bounds=BOUNDS, rng=k) for k in range(5)]
    assert np.median([mean_cost(one.x) - LEAST for one in results]) < 0.04 * GAIN
    minimize(lambda x: stock(x, rng), START, bounds=BOUNDS, maxfev=150, disp=True)
    assert "averaging" in capsys.readouterr().out


def test_averaged_answer_says_what_more_runs_would_gain():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: rng.normal(x @ x, 0.5), [1.5, -1.0], bounds=[(-2, 2)] * 2)
    assert "more runs would halve that" in result.message


def test_tol_above_the_floor_turns_averaging_off():
    rng = np.random.default_rng(0)
    assert minimize(lambda x: stock(x, rng), START, bounds=BOUNDS, tol=30).nfev < 200


@pytest.mark.slow
def test_answer_with_seeds_is_for_the_mean_over_them():
    results = [minimize(stock, START, bounds=BOUNDS, seeded=True, rng=k) for k in range(6)]
    assert np.median([mean_cost(one.x) - LEAST for one in results]) < 0.005 * GAIN
    assert sum(abs(one.fun - mean_cost(one.x)) <= one.fun_error for one in results) >= 5


@pytest.mark.slow
def test_seeds_that_do_not_pair_do_no_harm():
    def shuffled(x, seed):
        return stock(x, [seed, *x.view(np.uint32)])

    results = [minimize(shuffled, START, bounds=BOUNDS, seeded=True, rng=k) for k in range(5)]
    assert np.median([mean_cost(one.x) - LEAST for one in results]) < 0.04 * GAIN


def test_arms_that_share_a_seed_are_too_narrow_to_bias_the_answer():
    """The mean of 1 / x + x is far from a parabola, and seeds differ in level and slope alone."""

    def cost(x, seed):
        load = np.random.default_rng(seed).normal(1, 0.1, 2)
        return np.sum(load / (x - 1) + x / 4) + 5 * load[0]

    options = {"bounds": [(1.3, None)] * 2, "seeded": True, "maxfev": 150}
    answers = [minimize(cost, [6.0, 6.0], rng=k, **options).x for k in range(5)]
    assert np.median(np.abs(np.array(answers) - 3)) < 0.25


def capacity(x, seed):
    demand = np.random.default_rng(seed).normal(10, 2, (200, 2))
    return x.sum(), (demand > x).any(axis=1).mean()


def meets_the_probability(simulator, **options):
    x = minimize(simulator, [17.0, 16.0], constraints=OutputConstraint(ub=0.1), **options).x
    law = stats.norm(10, 2)
    return 1 - law.cdf(x).prod() < 0.1 + 0.012 and x.sum() < 2 * law.ppf(0.9**0.5) + 0.3


def test_estimated_probability_is_met_in_the_mean():
    rng = np.random.default_rng(0)
    assert meets_the_probability(lambda x: capacity(x, rng))


@pytest.mark.slow
def test_estimated_probability_is_met_with_shared_seeds():
    assert all(meets_the_probability(capacity, seeded=True, rng=k) for k in range(10))


@pytest.mark.parametrize("seeded", [False, True])
@pytest.mark.parametrize("number", range(4))
@pytest.mark.slow
def test_probability_that_starts_at_0_and_ends_at_1_is_met(seeded, number):
    """Neither end has a slope or any noise, and the objective alone falls for ever."""
    rng, law = np.random.default_rng(number), stats.norm(100, 45)

    def shortage(x, seed=rng):
        demand = np.random.default_rng(seed).normal(100, 45, (200, 3))
        return x.sum(), (demand > x).any(axis=1).mean()

    result = minimize(
        shortage, [300.0] * 3, constraints=OutputConstraint(ub=0.05), seeded=seeded, rng=number
    )
    one_run = (0.05 * 0.95 / 200) ** 0.5
    assert 1 - law.cdf(result.x).prod() < 0.05 + one_run
    assert result.x.sum() < 1.05 * 3 * law.ppf(0.95 ** (1 / 3))


@pytest.mark.slow
def test_averaging_returns_no_point_where_the_simulator_fails():
    for number in range(4):
        rng = np.random.default_rng(number)

        def fragile(x, rng=rng):
            return np.nan if x[1] < 16 else stock(x, rng)

        assert minimize(fragile, START, bounds=BOUNDS, rng=number).x[1] >= 16


def test_seeded_path_is_the_same_by_every_road(tmp_path):
    options = {"bounds": BOUNDS, "seeded": True, "maxfev": 120}
    expected = minimize(stock, START, **options).x.tobytes()
    assert minimize(stock, START, n_jobs=2, **options).x.tobytes() == expected
    with ThreadPoolExecutor(3) as pool:
        assert minimize(stock, START, workers=pool.map, **options).x.tobytes() == expected
    optimizer = Optimizer(START, **options)
    while not optimizer.done:
        optimizer.tell(list(map(stock, optimizer.ask(), optimizer.seeds)))
    assert optimizer.result.x.tobytes() == expected
    for budget in (50, 120):
        resumed = minimize(stock, START, journal=tmp_path / "runs", **options | {"maxfev": budget})
    assert resumed.x.tobytes() == expected
    assert len(read_journal(tmp_path / "runs").x) == 120


def test_slopes_of_the_mean_over_seeds():
    truth = 1 - 4 * np.exp(-1.0)
    found = gradient(stock, MEANS, seeded=True)
    assert (abs(found.value - truth) <= found.error).all()
    assert found.error.max() < 0.8
    rows = jacobian(lambda x, seed: [stock(x, seed), x[0]], MEANS, seeded=True).value
    np.testing.assert_allclose(rows[1], [1, 0, 0], atol=1e-6)


def test_function_that_takes_no_seed_is_refused():
    with pytest.raises(TypeError, match="takes no seed"):
        minimize(lambda x: never_run(), [1.0], seeded=True)


@pytest.mark.parametrize("tool", [minimize, gradient, jacobian, estimate_noise])
def test_generator_that_is_copied_to_workers_gets_a_warning(tool):
    rng = np.random.default_rng(0)

    def fun(x):
        return x[0] ** 2 + 1e-6 * rng.normal()

    with pytest.warns(UserWarning, match="Make the generator inside"):
        tool(fun, [1.0], n_jobs=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tool(fun, [1.0])


@pytest.mark.slow
def test_limit_is_met_in_the_mean():
    rng, inside = np.random.default_rng(0), 0
    for seed in range(6):
        result = minimize(
            lambda x: (rng.normal(x.sum(), 0.1), rng.normal(x @ x, 0.1)),
            [0.5, 0.5],
            bounds=[(-2, 2)] * 2,
            constraints=OutputConstraint(ub=2),
            maxfev=200,
            rng=seed,
        )
        assert result.x.sum() < -1.95
        assert abs(result.constr[0] - result.x @ result.x) <= result.constr_error[0] < 0.06
        inside += result.x @ result.x <= 2
    assert inside >= 5


def test_rare_loss_is_part_of_the_mean():
    def cost(x, seed):  # 1 run in 25 loses 25 x^2, which moves the minimum from 4 to 2
        rng = np.random.default_rng(seed)
        return (x[0] - 4) ** 2 + rng.normal(0, 0.2) + (rng.random() < 0.04) * 25 * x[0] ** 2

    assert minimize(cost, [5.0], seeded=True, maxfev=2000).x[0] == pytest.approx(2, abs=0.6)


def test_point_that_is_not_feasible_says_so():
    result = minimize(
        lambda x: (x[0], x[0] ** 2), [50.0], constraints=OutputConstraint(ub=1), maxfev=3
    )
    assert "not feasible" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_erratic_runs_of_an_overloaded_queue_are_no_rare_event(seed):
    rng = np.random.default_rng(seed)

    def queues(rates):  # the mean stay, whose scatter soars with it
        stay = np.sum(1 / np.maximum(rates - 1, 0.01))
        return rates @ [1, 4], stay * rng.lognormal(0, min(0.02 * stay, 1))

    limit = OutputConstraint(ub=3)
    result = minimize(queues, [5, 5], bounds=[(0.6, 7)] * 2, constraints=limit, maxfev=200)
    assert result.x == pytest.approx([2, 1.5], abs=0.15)
    assert np.sum(1 / (result.x - 1)) < 3.02


def test_rare_loss_in_the_objective_leaves_an_exact_constraint_exact():
    def cost(x, seed):
        rng = np.random.default_rng(seed)
        loss = rng.normal(0, 0.2) + (rng.random() < 0.04) * 25 * x[0] ** 2
        return (x[0] - 4) ** 2 - 5 * x[1] + loss, np.abs(x[1]) ** 1.5 + rng.normal(0, 1e-6)

    limit = OutputConstraint(ub=1)
    result = minimize(cost, [5.0, 0.2], constraints=limit, seeded=True, maxfev=1000)
    assert result.noise[1] < 1e-5
    assert result.x[1] <= 1 + 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_lopsided_minimum_is_within_the_excess(seed):
    means, spreads = np.array([100, 40, 700]), np.array([20, 15, 90])

    def cost(x, seed):
        left = x - np.random.default_rng(seed).normal(means, spreads, (200, 3))
        return np.maximum(left, -4 * left).sum(axis=1).mean()

    def mean(x):
        z = (x - means) / spreads
        return np.sum(x - means + 5 * spreads * (stats.norm.pdf(z) - z * stats.norm.sf(z)))

    bounds = [(0, 300), (0, 200), (0, 2000)]
    start = [50 + 10 * seed, 100, 400]
    result = minimize(cost, start, bounds=bounds, seeded=True, rtol=0.01, rng=seed)
    assert result.success
    assert mean(result.x) - mean(means + spreads * stats.norm.ppf(0.8)) <= result.excess < 1.8


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_probability_that_was_flat_leaves_no_huge_penalty(seed):
    def part(x, seed):
        rng = np.random.default_rng(seed)
        cost = (x[0] + 2 * x[1] + 3) * rng.normal(1, 0.01)
        return cost, np.mean(rng.normal(1, 0.3, 400) > np.log(x[0] * x[1]))

    options = {"bounds": [(0.5, 8)] * 2, "constraints": OutputConstraint(ub=0.05), "tol": 0.05}
    result = minimize(part, [4 + seed / 2, 3], seeded=True, rng=seed, **options)
    least = 3 + 2 * np.sqrt(2 * np.exp(stats.norm.ppf(0.95, 1, 0.3)))
    assert result.x @ [1, 2] + 3 - least <= result.excess < 0.2
