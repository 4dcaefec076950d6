"""`least_squares` against NIST's certified values, linear algebra, and made-up data."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator
from support import Watched, frozen_noise, never_run

from dfo_sqp import JournalError, OutputConstraint, least_squares, minimize, read_journal

# From NIST's Statistical Reference Datasets: the model, x, y, a start, and the certified values
# with their standard deviations.
NIST = {
    "Misra1a": (
        lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
        [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1, 689.1,
         760.0],
        [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40, 75.47,
         81.78],
        [500, 1e-4], [238.94212918, 5.5015643181e-4], [2.7070075241, 7.2668688436e-6],
    ),
    "DanWood": (
        lambda b, x: b[0] * x ** b[1],
        [1.309, 1.471, 1.490, 1.565, 1.611, 1.680], [2.138, 3.421, 3.597, 4.340, 4.882, 5.660],
        [1, 5], [0.76886226176, 3.8604055871], [1.8281973860e-2, 5.1726610913e-2],
    ),
    "BoxBOD": (
        lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
        [1, 2, 3, 5, 7, 10], [109, 149, 149, 191, 213, 224],
        [100, 0.75], [213.80940889, 0.54723748542], [12.354515176, 0.10455993237],
    ),
    "Rat42": (
        lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
        [9, 14, 21, 28, 42, 57, 63, 70, 79],
        [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08],
        [100, 1, 0.1], [72.462237576, 2.6180768402, 0.067359200066],
        [1.7340283401, 8.8295217536e-2, 3.4465663377e-3],
    ),
}  # fmt: skip
TIMES, TRUTH, START = np.linspace(0, 4, 25), np.array([2.0, 0.7, 0.3]), [1.0, 1.0, 1.0]


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


def misfit(x):
    return decay(x) - decay(TRUTH) + 1e-5 * frozen_noise(x, TIMES.size)


@pytest.mark.parametrize(("noise", "within"), [(0, 1e-4), (1e-4, 0.03)])
@pytest.mark.parametrize("name", NIST)
def test_certified_values_and_deviations(name, noise, within):
    model, x, y, start, values, deviations = NIST[name]
    fit = least_squares(
        lambda b: model(b, np.array(x)) - y + noise * frozen_noise(b, len(y)), start
    )
    assert fit.success
    assert (abs(fit.x - values) <= within * np.array(deviations)).all()
    np.testing.assert_allclose(fit.x_error, deviations, rtol=within)


@pytest.mark.parametrize(("scatter", "noise"), [(0.02, 1e-4), (0.005, 0.02)])
def test_error_bars_cover_the_truth(scatter, noise):
    scores = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = rng.normal(decay(TRUTH), scatter)
        fit = least_squares(lambda x, d=data, r=rng: r.normal(decay(x), noise) - d, START, rng=seed)
        scores.append((fit.x - TRUTH) / fit.x_error)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.4


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 33]))
def test_linear_fit_matches_linear_algebra(seed, size):
    rng = np.random.default_rng(seed)
    design, data = rng.normal(size=(3 * size + 2, size)), rng.normal(size=3 * size + 2)
    fit = least_squares(lambda x: design @ x - data, np.ones(size))
    best, (squares,), *_ = np.linalg.lstsq(design, data)
    covariance = squares / (2 * size + 2) * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(fit.x, best, atol=1e-5)
    np.testing.assert_allclose(fit.jac, design, atol=1e-4)
    np.testing.assert_allclose(fit.fun, design @ best - data, atol=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, atol=1e-4)
    assert fit.cost == pytest.approx(squares / 2)


@pytest.mark.parametrize("seed", range(8))
def test_an_ignored_parameter_is_named_beside_or_on_a_bound(seed):
    data = np.random.default_rng(seed).normal(decay(TRUTH), 0.02)
    three, four = (
        least_squares(lambda x: decay(x[:3]).round(6) - data, np.ones(size), bounds=(1e-3, 50))
        for size in (3, 4)
    )
    assert (four.undetermined, four.at_bound) == ([3], [])
    np.testing.assert_allclose(four.x_error[:3], three.x_error, rtol=0.05)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("decimals", [3, 15])
def test_a_redundant_sum_is_named_beside_or_on_a_bound(decimals, seed):
    doses = np.linspace(1, 400, 20)
    data = np.random.default_rng(seed).normal(250 * doses / (60 + doses), 2)
    fit = least_squares(
        lambda x: np.round(x[0] * doses / (x[1] + x[2] + doses), decimals) - data,
        np.ones(3),
        bounds=(0, np.inf),
    )
    slopes = np.column_stack([doses, -fit.x[0] * doses / (fit.x[1:].sum() + doses)])
    slopes /= (fit.x[1:].sum() + doses)[:, None]
    error = (2 * fit.cost / 18 * np.linalg.inv(slopes.T @ slopes)[0, 0]) ** 0.5
    assert fit.undetermined == [1, 2]
    assert fit.x_error[0] == pytest.approx(error, rel=0.05)


def test_parameters_without_an_error_are_named():
    data = np.random.default_rng(0).normal(decay(TRUTH), 0.02)
    fit = least_squares(
        lambda x: decay([x[0] * x[1], x[2], x[3]]) - data + 1e-6 * frozen_noise(x, TIMES.size),
        [1, 1, 1, 1],
        bounds=([0, 0, 0, 0.4], np.inf),
    )
    assert (fit.undetermined, fit.at_bound) == ([0, 1], [3])
    assert np.isinf(fit.x_error[:2]).all() and 0 < fit.x_error[2] < 0.1 and np.isnan(fit.x_error[3])
    assert "cannot determine x0, x1" in fit.message


def test_minimum_at_a_jump_has_the_errors_of_the_smooth_part():
    data = np.random.default_rng(0).normal(3, 1, 30)

    def residuals(x):
        return x[0] - data - 1e-3 * (x[0] > data.mean() - 0.05)

    fit = least_squares(residuals, [1.0])
    assert fit.x_error[0] == pytest.approx(data.std(ddof=1) / 30**0.5, rel=0.05)


def test_constraint_with_failed_and_wild_runs():
    def simulator(x):
        luck = frozen_noise(-x)
        residuals = x - [3, 4] + 1e-5 * frozen_noise(x, 2)
        return residuals * (np.nan if luck > 1.5 else 0.1 if luck < -1.7 else 1), x @ x

    fit = least_squares(simulator, [0.2, 0.1], constraints=OutputConstraint(ub=1))
    np.testing.assert_allclose(fit.x, [0.6, 0.8], atol=5e-3)
    assert fit.success and fit.nfail


def test_seeds_are_averaged_in_the_residuals_and_not_in_the_cost():
    def simulator(x, seed):  # the mean cost is least at an amplitude 8% too low
        return decay(x) * np.random.default_rng(seed).normal(1, 0.3, TIMES.size) - decay(TRUTH)

    fit = least_squares(simulator, START, seeded=True, tol=1e-3, maxfev=4000)
    assert abs(decay(fit.x) / decay(TRUTH) - 1).mean() < 0.02
    assert (abs(fit.x - TRUTH) < 4 * fit.x_error).all()


def test_given_jacobian_saves_runs():
    def jacobian(x):
        fall = np.exp(-x[1] * TIMES)
        return np.column_stack([fall, -x[0] * TIMES * fall, np.ones(TIMES.size)])

    fit = least_squares(misfit, START, jac=jacobian)
    np.testing.assert_allclose(fit.x, TRUTH, atol=1e-3)
    assert fit.nfev < least_squares(misfit, START).nfev


def test_resumed_fit_on_workers_ends_where_an_unbroken_one_does(tmp_path):
    path, whole = tmp_path / "fit.jsonl", least_squares(misfit, START)
    least_squares(misfit, START, maxfev=20, journal=path, n_jobs=2)
    resumed = least_squares(misfit, START, journal=path)
    assert (resumed.nfev, resumed.x.tolist()) == (whole.nfev, whole.x.tolist())
    assert read_journal(path).residuals[0].tolist() == misfit(np.array(START)).tolist()
    with pytest.raises(JournalError, match="another kind of job"):
        minimize(never_run, START, journal=path)


def test_version_3_file_opens_whole(tmp_path):
    path = shutil.copy(Path(__file__).parent / "fixtures" / "version-3.jsonl", tmp_path)
    runs = read_journal(path)
    assert (runs.residuals.shape, runs.residuals[0].tolist()) == ((12, 2), [-0.5, -2.5])
    fit = least_squares(lambda x: x - [1, 3], [0.5], journal=path, batch=4, starts=[[4.0]])
    assert fit.x[0] == pytest.approx(2)


@pytest.mark.parametrize("maxfev", [1, 5, 15])
def test_fit_cut_short_is_no_worse_than_its_start(maxfev):
    fit = least_squares(misfit, START, maxfev=maxfev)
    assert not fit.success and fit.fun.shape == TIMES.shape
    assert fit.cost <= np.sum(misfit(np.array(START)) ** 2) / 2 + 1e-3


def test_progress_and_plot_show_the_cost(capsys):
    fit = least_squares(misfit, START, disp=True)
    assert "x_error" in capsys.readouterr().out
    course, *_, residuals = fit.plot().axes
    assert course.lines[0].get_ydata()[-1] == fit.cost
    assert residuals.lines[0].get_ydata().tolist() == fit.fun.tolist()


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: np.zeros(100_001), "takes 1 to 100000"),
        (lambda x: (np.zeros(3), 1.0), "add an OutputConstraint"),
        (lambda x: np.ones(2 + (x[0] != 1)), "as many at every point"),
    ],
)
def test_wrong_residuals_are_refused_at_once(fun, message):
    with pytest.raises(ValueError, match=message):
        least_squares(watched := Watched(fun), [1.0])
    assert len(watched.calls) <= 2


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_loss_with_a_weight_for_each_residual_is_weighted_least_squares(absolute, in_place):
    t, sigma = np.linspace(0, 1, 30), np.geomspace(0.01, 30, 30)
    y, basis = np.random.default_rng(0).normal(1 + 2 * t, sigma), np.vander(t, 2)
    weights = sigma**-2 * (np.arange(30) != 4)

    def loss(z):
        if not in_place:
            return np.array([weights * z, weights, 0 * weights])
        terms = np.zeros((3, z.size))
        terms[0], terms[1] = weights * z, weights
        return terms

    fit = least_squares(lambda p: basis @ p - y, [1, 1], loss=loss, absolute_sigma=absolute)
    inverse = np.linalg.inv(basis.T * weights @ basis)
    best = inverse @ basis.T @ (weights * y)
    variance = 1 if absolute else weights @ (basis @ best - y) ** 2 / (29 - 2)
    assert fit.success and fit.x == pytest.approx(best, rel=1e-5)
    assert fit.x_error == pytest.approx(np.sqrt(variance * inverse.diagonal()), rel=0.02)
    assert fit.fun == pytest.approx(basis @ best - y, abs=1e-4)
    assert fit.dof == 29 - 2


def test_jac_may_be_a_linear_operator_and_its_calls_are_counted(tmp_path):
    basis, y = np.vander(np.arange(6.0), 2), np.array([1.0, 3.1, 4.9, 7.2, 9.0, 10.8])
    jac = Watched(lambda p: LinearOperator((6, 2), matvec=lambda v: basis @ v))
    for _ in range(2):  # the second is read from the journal
        fit = least_squares(lambda p: basis @ p - y, [1, 1], jac=jac, journal=tmp_path / "j.jsonl")
        assert fit.success and fit.x == pytest.approx(np.linalg.lstsq(basis, y, None)[0])
        assert fit.jac == pytest.approx(basis, abs=1e-9) and fit.njev == len(jac.calls) > 0
    assert least_squares(lambda p: basis @ p - y, [1, 1]).njev > 0


@pytest.mark.parametrize("seed", range(8))
def test_printed_residual_that_is_met_exactly_determines_no_two_parameters(seed):
    def residual(x):
        return [float(f"{np.exp(x[0]) + x[1]:.6g}") - 3]

    assert least_squares(residual, [0.1 * seed, 0.6], rng=seed).undetermined == [0, 1]
