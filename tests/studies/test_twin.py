"""A cheap twin saves accurate runs, and one that misleads never costs the answer."""

import numpy as np
import pytest
from scipy import optimize
from support import Rounds, Watched, never_run

from dfo_sqp import OutputConstraint, curve_fit, minimize, tradeoff

# The best can for a volume of 50 is as high as it is wide.
LEAST_AREA = 3 * (2 * np.pi * 50**2) ** (1 / 3)
CAN = {"bounds": [(0.1, 5)] * 2, "constraints": OutputConstraint(lb=50), "tol": 0.02}


def can(x, error=0.0, digits=4):
    radius, height = x
    area = 2 * np.pi * radius * (radius + height) * (1 + error * height / 4)
    return round(area, digits), round(np.pi * radius**2 * height * (1 - error), digits)


def rough_can(x):
    return can(x, 0.05)


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + 5


def test_the_answer_and_its_error_bars_are_the_accurate_simulators():
    fun, twin = Watched(can), Watched(rough_can)
    result = minimize(fun, [1.5, 1], **CAN, coarse=twin)
    area, volume = can(result.x, digits=12)
    assert result.success and can(result.x)[1] >= 50
    assert area - LEAST_AREA <= result.excess <= 0.02
    assert abs(result.fun - area) <= result.fun_error < 1e-3
    assert result.multipliers == pytest.approx([2 / 3 * LEAST_AREA / 50], rel=0.02)
    assert result.coarse_error == pytest.approx(
        np.subtract(rough_can(result.x), (area, volume)), abs=1e-3
    )
    assert (result.nfev, result.coarse_nfev) == (len(fun.calls), len(twin.calls))
    assert result.nfev <= 20


@pytest.mark.parametrize(
    "twin",
    [
        pytest.param(lambda x: -bowl(x), id="upside down"),
        pytest.param(lambda x: (x[0] - 1.1) ** 2, id="blind to a variable"),
        pytest.param(lambda x: (x[0] - 1.1) ** 2 + 1e4 * (x[1] - 1.5) ** 2, id="too stiff"),
        pytest.param(lambda x: bowl(x + 0.1) if x[1] < 1.5 else np.nan, id="fails at the answer"),
        pytest.param(lambda x: np.nan, id="always fails"),
    ],
)
def test_a_twin_that_misleads_costs_only_runs(twin):
    result = minimize(bowl, [3, 1.2], bounds=[(-4, 4)] * 2, tol=1e-3, coarse=twin)
    assert result.success and bowl(result.x) <= 5.001


def test_no_accurate_run_breaks_a_linear_constraint_and_an_equality_holds():
    fun = Watched(lambda x: (x[0] + x[1] + (x[2] - 1) ** 2, x[:2] @ x[:2]))
    constraints = [OutputConstraint(2, 2), optimize.LinearConstraint([[0, 0, 1]], ub=0.5)]
    result = minimize(
        fun,
        [0.5, -1, 0],
        constraints=constraints,
        coarse=lambda x: (x[0] + 1.1 * x[1] + (x[2] - 1.2) ** 2, 1.05 * x[:2] @ x[:2]),
    )
    assert result.success and result.x == pytest.approx([-1, -1, 0.5], abs=0.02)
    assert result.x[:2] @ result.x[:2] == pytest.approx(2, abs=1e-6)
    assert len(fun.calls) <= 30 and max(x[2] for x in fun.calls) <= 0.5 + 1e-15


def test_a_fit_has_the_accurate_models_parameters_and_errors():
    def decay(t, height, rate):
        return height * np.exp(-rate * t)

    def by_euler(t, height, rate):
        return height * (1 + 0.2 * rate) ** (-t / 0.2)

    times = np.linspace(0, 4, 25)
    data = decay(times, 2, 0.7) + np.random.default_rng(0).normal(0, 0.02, 25)
    true, covariance = optimize.curve_fit(decay, times, data)
    x, own, info, *_ = curve_fit(
        decay, times, data, bounds=(0, 9), coarse=by_euler, full_output=True
    )
    assert (abs(x - true) < 0.1 * np.sqrt(covariance.diagonal())).all()
    assert own == pytest.approx(covariance, rel=0.05) and info["nfev"] <= 25


def test_whole_variables_take_the_accurate_simulators_values():
    def cost(x, error=0.0):
        return (x[0] - 3.3 - error) ** 2 + [0.5, 0.2, 0.4 - error][int(x[1])]

    whole = {"bounds": [(0, 9), (0, 2)], "integrality": [1, 0], "categorical": [0, 1]}
    result = minimize(cost, [8, 0], **whole, coarse=lambda x: cost(x, 0.6))
    assert (result.success, result.x.tolist()) == (True, [3, 1])


def test_both_simulators_get_seeds():
    def noisy(x, seed, shift=0.0):
        return bowl(x + shift) + 1e-4 * np.random.default_rng(seed).normal()

    result = minimize(
        noisy, [0, 0], seeded=True, tol=0.01, coarse=lambda x, seed: noisy(x, seed, 0.2)
    )
    assert result.success and bowl(result.x) < 5.01 and result.nfev <= 25
    assert abs(result.fun - bowl(result.x)) <= result.fun_error


def test_a_random_twin_resumes_with_no_run_made_twice(tmp_path):
    def solve(path, rng, **options):
        fun = Watched(can)
        twin = Watched(lambda x: tuple(rough_can(x) + rng.normal(0, 1e-4, 2)))
        return (
            minimize(fun, [1.5, 1], **CAN, coarse=twin, journal=tmp_path / path, **options),
            fun,
            twin,
        )

    whole, *_ = solve("whole.jsonl", np.random.default_rng(0))
    stopped, first, _ = solve("parts.jsonl", rng := np.random.default_rng(0), maxfev=8)
    resumed, second, _ = solve("parts.jsonl", rng, workers=(rounds := Rounds()))
    assert not stopped.success and np.array_equal(resumed.x, whole.x) and max(rounds.sizes) > 1
    assert (len(first.calls) + len(second.calls), resumed.coarse_nfev) == (
        whole.nfev,
        whole.coarse_nfev,
    )
    again, fun, twin = solve("parts.jsonl", rng)
    assert (fun.calls, twin.calls, again.excess) == ([], [], whole.excess)


def test_a_front_is_the_accurate_simulators():
    def goals(x, error=0.0):
        return x[0] ** 2 + (x[1] - error) ** 2, (x[0] - 2) ** 2 + (x[1] - error) ** 2

    found = tradeoff(goals, [1, 1], bounds=[(-1, 3)] * 2, points=3, coarse=lambda x: goals(x, 0.3))
    assert found.success and found.coarse_nfev > found.nfev
    assert np.array([one.x for one in found.front]) == pytest.approx(
        np.array([[0, 0], [1, 0], [2, 0]]), abs=0.07
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coarse": 0.1}, "coarse"),
        ({"coarse": bowl, "seeded": True}, "coarse must take a seed"),
        ({"coarse": lambda x: (1.0, 2.0)}, "one number"),
    ],
)
def test_a_twin_of_the_wrong_form_is_refused_before_any_accurate_run(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        minimize(lambda x, seed=None: never_run(), [0, 0], **options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("twin", [lambda x: 50 * x @ x, lambda x: x @ [[53, -47], [-47, 53]] @ x])
def test_a_valley_between_the_axes_that_the_twin_has_too_steep(twin, seed):
    def valley(x):
        return 50 * (x[0] - x[1]) ** 2 + 0.02 * (x[0] + x[1] - 4) ** 2

    result = minimize(valley, np.random.default_rng(seed).normal(2, 1, 2), tol=0.01, coarse=twin)
    assert result.success and valley(result.x) < 0.01


def test_a_twin_that_couples_four_variables_wrongly_is_found_out():
    signs = np.array([1, -1, -1, 1]) / 2
    hessian = 20 * np.eye(4) - 19.98 * np.outer(signs, signs)

    def valley(x):
        return (x - 2 * signs) @ hessian @ (x - 2 * signs)

    result = minimize(valley, [1, 2, -1, 3], tol=0.01, coarse=lambda x: 15 * x @ x)
    assert "could not be brought to agree" in result.message
