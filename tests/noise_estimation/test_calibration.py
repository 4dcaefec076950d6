"""The calibration, against functions whose noise, kind and lengths are known."""

import numpy as np
import pytest
from support import Rounds, frozen_noise

import dfo_sqp
from noise_estimation import estimate_noise

SEEDS = range(8)


def smooth(x):
    return np.exp(x[0] / 2) + np.sin(x[1])


def meshed(x, size=1e-3, cell=0.004):
    return smooth(x) + size * frozen_noise(np.floor(x / cell))


def seasonal(x):
    return 0.8 * (x[0] - 1990) + 3 * np.cos(2 * np.pi * x[0])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["random", "digits", "fine", "jumps"])
def test_each_kind_is_named_and_measured(kind, seed):
    rng = np.random.default_rng(seed)
    function, sigma = {
        "random": (lambda x: smooth(x) + 1e-3 * rng.normal(), 1e-3),
        "digits": (lambda x: round(smooth(x), 5), 1e-5 / 12**0.5),
        "fine": (lambda x: smooth(x) + 1e-3 * frozen_noise(x), 1e-3),
        "jumps": (meshed, 1e-3),
    }[kind]
    found = estimate_noise(function, rng.uniform(1, 2, 2), rng=seed)
    assert found.kind == kind
    assert found.trusted
    assert sigma / 4 < found.sigma < 4 * sigma


@pytest.mark.parametrize("seed", range(10))
def test_the_kind_holds_on_a_given_length_and_on_few_steps_of_a_digit(seed):
    rng = np.random.default_rng(seed)
    random = estimate_noise(lambda x: x @ x + rng.normal(0, 1e-3), [1, 2], x_scale=1, rng=seed)
    printed = estimate_noise(lambda x: round(x[0] * x[1], 3), [0.5, 1.5], rng=seed)
    assert (random.kind, printed.kind) == ("random", "digits")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("level", [0.0, 1e-6])
def test_fine_shape_is_no_noise(level, seed):
    rng = np.random.default_rng(seed)
    x = [1995 + 20 * rng.random()]
    found = estimate_noise(lambda y: seasonal(y) + level * rng.normal(), x, rng=seed)
    assert level / 4 <= found.sigma < 4 * level + 1e-10


@pytest.mark.parametrize("seed", SEEDS)
def test_fine_shape_is_noise_on_a_given_length(seed):
    found = estimate_noise(seasonal, [1995.0 + 2.3 * seed], x_scale=100, rng=seed)
    assert found.kind == "detail"
    assert 0.5 < found.sigma < 8  # the wave's own is 2.1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("method", ["forward", "central", "richardson"])
def test_slope_is_the_local_one_and_a_warning_names_the_other(method, seed):
    x = 1995.13 + 2.35 * seed  # never at a crest, where the two slopes agree
    with pytest.warns(UserWarning, match="x_scale"):
        slope = dfo_sqp.gradient(seasonal, [x], method=method, rng=seed)
    true = 0.8 - 6 * np.pi * np.sin(2 * np.pi * x)
    assert abs(slope.value[0] - true) <= slope.error[0] < 1e-2


@pytest.mark.parametrize("seed", SEEDS)
def test_error_bar_covers_the_slope_under_jumps(seed):
    x = np.random.default_rng(seed).uniform(1, 2, 2)
    slope = dfo_sqp.gradient(meshed, x, rng=seed)
    assert (np.abs(slope.value - [np.exp(x[0] / 2) / 2, np.cos(x[1])]) <= slope.error).all()
    assert (slope.error < 0.2).all()


@pytest.mark.parametrize("length", [1e-5, 1e-2, 1.0, 1e3])
def test_intervals_follow_each_variables_length(length):
    rng = np.random.default_rng(0)
    slope = dfo_sqp.gradient(
        lambda x: np.sin(0.5 + (x - 1) / [length, 1]).sum() + 1e-6 * rng.normal(), [1.0, 1.0]
    )
    # The best central interval is (3 sigma / third derivative)^(1/3), in lengths.
    ratios = slope.step / [length, 1] / (3e-6 / np.cos(0.5)) ** (1 / 3)
    assert (ratios > 0.2).all()
    assert (ratios < 5).all()


def test_rounds_do_not_grow_with_the_variables():
    def rounds(size):
        batches = Rounds()
        dfo_sqp.gradient(lambda x: round(np.exp(x).mean(), 8), np.ones(size), workers=batches)
        return len(batches.sizes)

    assert rounds(60) <= rounds(3) + 2


@pytest.mark.parametrize("seed", SEEDS)
def test_kept_intervals_are_measured_again_when_out_of_date(seed):
    weights = np.random.default_rng(seed).uniform(5, 30, 3)
    slopes = dfo_sqp.FiniteDifferences(lambda x: np.logaddexp(0, -weights * x).sum())
    for x in np.outer([0, 0.01, 0.1, 0.5, 0.05], np.ones(3)):
        true = -weights / (1 + np.exp(weights * x))
        assert (np.abs(slopes(x) - true) <= 2 * slopes.last.error).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_solve_that_jumps_limit_names_the_remedy(seed):
    def bowl(x):
        return (x - 1) @ (x - 1) + 1e-3 * frozen_noise(np.floor(x / 0.02))

    result = dfo_sqp.minimize(bowl, np.random.default_rng(seed).uniform(2, 3, 3), rng=seed)
    assert (result.x - 1) @ (result.x - 1) < 0.01
    assert "fix its mesh" in result.message
    assert "Raise maxfev" not in result.message


def test_noise_that_is_a_share_of_the_value_is_no_shape():
    rng = np.random.default_rng(0)
    found = estimate_noise(
        lambda x: (value := 1e5 * (x[0] - 1)) + 1e-4 * (1 + abs(value)) * rng.normal(), [1.0]
    )
    assert found.kind == "random"
    assert 1e-4 / 4 < found.sigma < 4e-4
