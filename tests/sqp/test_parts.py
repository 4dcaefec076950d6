"""The solver's numerical parts, each against a truth that it had no hand in."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from dfo_sqp.problem.exchange import Outcome
from dfo_sqp.sqp.core.history import History
from dfo_sqp.sqp.core.limits import Limits
from dfo_sqp.sqp.core.noise import Noise
from dfo_sqp.sqp.core.outliers import Suspect
from dfo_sqp.sqp.core.qp import Region, solve_qp
from dfo_sqp.sqp.loop import Ending, Kind
from dfo_sqp.sqp.models.gaussian_process import Design, GaussianProcess
from dfo_sqp.sqp.models.piecewise import Plane
from dfo_sqp.sqp.models.regression import condition, regress
from dfo_sqp.sqp.models.updates import secant_update, stretched
from dfo_sqp.sqp.models.warp import Warp
from dfo_sqp.sqp.modes.transitions import TRANSITIONS, what_follows
from dfo_sqp.sqp.status import Reason, Status
from dfo_sqp.sqp.steps.elastic import solve_elastic

SEEDS, SIZES = st.integers(0, 10**6), st.integers(1, 6)


def positive_definite(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


@given(SEEDS, SIZES, st.integers(0, 8), st.sampled_from([1e-8, 1.0, 1e8]))
def test_qp_meets_the_kkt_conditions(seed, size, count, unit):
    rng = np.random.default_rng(seed)
    hessian, gradient = unit * positive_definite(rng, size), 3 * unit * rng.normal(size=size)
    rows, inside = rng.normal(size=(count, size)), rng.uniform(-0.5, 0.5, size)
    gaps = rng.choice([0, 0.3, np.inf], (2, count))
    region = Region(
        -np.ones(size), np.ones(size), rows, rows @ inside - gaps[0], rows @ inside + gaps[1]
    )
    step, multipliers = solve_qp(hessian, gradient, region)
    normals = np.vstack([np.eye(size), rows])
    below = normals @ step - np.append(region.low, region.lower)
    above = np.append(region.high, region.upper) - normals @ step
    assert np.abs(hessian @ step + gradient + multipliers @ normals).max() < 1e-6 * unit
    assert min(below.min(), above.min()) > -1e-7
    assert (np.where(multipliers > 0, above, below)[multipliers != 0] < 1e-7).all()


def test_qp_with_no_feasible_step_has_no_answer():
    region = Region(-np.ones(2), np.ones(2), np.ones((1, 2)), np.array([3.0]), np.array([np.inf]))
    assert solve_qp(np.eye(2), np.zeros(2), region) is None


def nearest_first(rng, count, size):
    steps = np.vstack([np.zeros(size), 0.3 * rng.normal(size=(count - 1, size))])
    return steps[np.argsort((steps**2).sum(axis=1))]


def fitted(steps, values, variance):
    noise = np.array([variance, variance])
    return regress(steps, values, np.ones(len(steps)), np.array([1.0, 1e-12, variance]), noise)


@given(SEEDS, st.integers(1, 4))
def test_regression_is_exact_on_a_quadratic(seed, size):
    rng = np.random.default_rng(seed)
    steps, gradient = nearest_first(rng, 12 * size, size), rng.normal(size=size)
    hessian = positive_definite(rng, size)
    hessian /= np.linalg.norm(hessian)  # the regression takes coordinates that make it so
    fit = fitted(steps, 0.7 + steps @ gradient + ((steps @ hessian) * steps).sum(axis=1) / 2, 1e-14)
    assert fit.value == pytest.approx(0.7, abs=1e-4)
    np.testing.assert_allclose(fit.gradient, gradient, atol=1e-3)
    np.testing.assert_allclose(fit.hessian, hessian, atol=1e-2)


def test_regression_has_a_covariance_that_covers():
    rng, squares = np.random.default_rng(0), []
    for _ in range(200):
        steps, gradient = nearest_first(rng, 30, 3), rng.normal(size=3)
        values = steps @ gradient + (steps**2).sum(axis=1) / 2 + rng.normal(0, 0.01, 30)
        fit = fitted(steps, values, 1e-4)
        miss = fit.gradient - gradient
        squares.append(
            [miss @ np.linalg.solve(fit.covariance, miss) / 3, fit.value**2 / fit.value_variance]
        )
    np.testing.assert_allclose(np.mean(squares, axis=0), 1, atol=0.25)


def test_leave_one_out_matches_a_fit_without_that_run():
    rng = np.random.default_rng(1)
    steps = nearest_first(rng, 18, 2)
    values = steps @ [1.0, -2.0] + steps[:, 0] ** 2 + rng.normal(0, 1e-3, 18)
    values[7] += 0.05
    noise = np.array([1e-6, 1e-6])
    known = condition(steps, values[:, None], np.ones(18), np.array([1.0, 1e-12, 1e-6]), noise)
    others = fitted(np.delete(steps, 7, axis=0), np.delete(values, 7), 1e-6)
    predicted = others.value + steps[7] @ (others.gradient + others.hessian @ steps[7] / 2)
    assert known.scores.argmax() == 7
    assert known.of_miss @ values == pytest.approx(values[7] - predicted, rel=1e-3)


@given(SEEDS, SIZES)
def test_bfgs_update_is_scipys(seed, size):
    rng = np.random.default_rng(seed)
    hessian, step, change = positive_definite(rng, size), *rng.normal(size=(2, size))
    theirs = optimize.BFGS("damp_update")
    theirs.initialize(size, "hess")
    theirs.B, theirs.first_iteration = hessian.copy(), False
    theirs.update(step, change)
    ours = secant_update(hessian, step, change, 0.0)
    np.testing.assert_allclose(ours, theirs.get_matrix(), rtol=1e-9, atol=1e-9)
    assert np.linalg.eigvalsh(ours)[0] > 0


def test_bfgs_skips_a_pair_that_is_lost_in_its_error():
    assert (
        secant_update(np.eye(2), np.array([0.1, 0]), np.array([0.5, 0.3]), 0.1) == np.eye(2)
    ).all()


def test_stretched_hessian_has_the_second_differences():
    rng = np.random.default_rng(0)
    hessian, arms = positive_definite(rng, 3), rng.normal(size=(3, 3))
    bends = ((arms @ hessian) * arms).sum(axis=1) * [0.5, 2, 7]
    np.testing.assert_allclose(
        ((arms @ stretched(hessian, arms, bends, 0)) * arms).sum(axis=1), bends
    )


def plane_beside(place, function, noise=0.0):
    """The plane through a cluster at `place`, and the steps to all runs around the origin."""
    corner = 1e-4 * np.array([[0, 0], [1, 0], [0, 1]])
    loose = 0.05 * np.random.default_rng(0).normal(size=(12, 2))
    steps = np.vstack([[0, 0], np.add(place, corner), loose])
    rises = function(steps)[:, None]
    return Plane(steps[1:4], rises[1:4], steps, rises, np.array([noise])), steps


@pytest.mark.parametrize(("place", "side"), [([0.02, 0], 0), ([-0.03, 0], 1)])
def test_a_plane_is_that_of_its_own_side_of_a_kink(place, side):
    slopes, heights = np.array([[1.0, 0.5], [-2.0, 0.5]]), np.array([0, -0.003])
    plane, _ = plane_beside(place, lambda steps: (steps @ slopes.T + heights).max(axis=1))
    np.testing.assert_allclose(plane.gradient[:, 0], slopes[side], atol=1e-9)
    assert plane.lowered(np.zeros(1), 0.2) == pytest.approx(heights[side], abs=1e-9)
    assert plane.concavity() < 1e-9
    assert not plane.across_jump().any()


def test_a_plane_on_a_concave_output_is_lowered_under_every_run():
    plane, steps = plane_beside([0.05, 0.02], lambda steps: -3 * (steps**2).sum(axis=1))
    heights = plane.lowered(np.zeros(1), 0.2) + steps @ plane.gradient[:, 0]
    assert (heights + 3 * (steps**2).sum(axis=1)).max() == pytest.approx(0, abs=1e-12)
    assert plane.concavity() == pytest.approx(3, rel=0.01)
    assert not plane.across_jump().any()


def test_a_noisy_plane_is_lowered_by_two_standard_errors():
    # Carried 200 arms from its cluster, a plane's standard error is about 200 sqrt(2) noises.
    plane, _ = plane_beside([0.02, 0], lambda steps: steps[:, 0], noise=1e-6)
    assert plane.lowered(np.zeros(1), 0.2) == pytest.approx(-2 * 200 * 2**0.5 * 1e-6, rel=0.02)


def test_a_plane_from_a_cluster_across_a_kink_is_lowered_out_of_the_way():
    def ridge(steps):  # it falls along its kink, but the cluster's plane rises there
        return 10 * np.abs(steps[:, 0] - 2 * steps[:, 1] - 5e-5) - 0.1 * steps[:, 1]

    along = np.outer([0.001, 0.01, 0.1], [2, 1])
    steps = np.vstack([[0, 0], [1e-4, 0], [0, 1e-4], along])
    rises = (ridge(steps) - ridge(steps)[0])[:, None]
    plane = Plane(steps[:3], rises[:3], steps, rises, np.zeros(1))
    assert along[0] @ plane.gradient > 0
    assert plane.lowered(np.ones(1), 1e-5) < -1


def test_a_plane_beyond_a_jump_marks_the_runs_on_its_side():
    plane, steps = plane_beside([0.03, 0], lambda steps: steps.sum(axis=1) + (steps[:, 0] > 0.01))
    assert plane.across_jump()[:, 0].tolist() == (steps[:, 0] > 0.01).tolist()


def wave(points):
    return np.sin(1.5 * points[:, :1]) + 0.3 * points[:, 1:2] ** 2


def process_of(points, values, groups=None):
    count, size = points.shape
    process = GaussianProcess(size, groups is not None)
    groups = np.arange(count) if groups is None else groups
    design = Design(points, np.ones(count), groups, False, np.ones(count, bool))
    for _ in range(3):
        process.fit(design, values, np.zeros(size), np.zeros(1), np.array([0.05]), 2)
    return process


def test_gaussian_process_finds_the_noise_and_its_errors_cover():
    rng, scores, levels = np.random.default_rng(0), [], []
    for _ in range(10):
        points, fresh = rng.uniform(-1.5, 1.5, (2, 80, 3))
        process = process_of(points, rng.normal(wave(points), 0.05))
        scores.append((process.mean(fresh) - wave(fresh)) / process.errors(fresh))
        levels.append(process.noise(np.zeros((1, 1)))[0, 0])
        assert process.lengths[2] > 2 * process.lengths[0]  # the third variable does nothing
    assert np.median(levels) == pytest.approx(0.05, rel=0.2)
    assert 0.6 < np.std(scores) < 1.3


def test_gaussian_process_has_the_derivatives_of_its_mean():
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 2))
    process, x, arms = process_of(points, wave(points)), np.array([0.2, -0.4]), 1e-3 * np.eye(2)
    slope = (process.mean(x + arms) - process.mean(x - arms)).T / 2e-3
    bend = [process.derivatives(x + arm)[1][0] - process.derivatives(x - arm)[1][0] for arm in arms]
    np.testing.assert_allclose(process.derivatives(x)[1], slope, atol=1e-4)
    np.testing.assert_allclose(process.hessian(x, np.ones(1)), np.array(bend) / 2e-3, atol=1e-4)
    np.testing.assert_allclose(slope[0], [1.5 * np.cos(0.3), -0.24], atol=0.01)


def test_gaussian_process_gains_from_shared_seeds():
    rng = np.random.default_rng(0)
    points, groups = rng.uniform(-1.5, 1.5, (60, 2)), np.arange(60) // 4
    values = wave(points) + rng.normal(0, 0.5, (15, 1))[groups]
    truth = [[1.5, 0]]
    told, untold = (
        process_of(points, values, one).derivatives(np.zeros(2))[1] for one in (groups, None)
    )
    assert np.abs(told - truth).max() < 0.2 * np.abs(untold - truth).max()


@given(st.floats(-0.25, 0.8))
def test_warp_has_its_inverse_and_its_derivative(bend):
    heights, warp = np.linspace(-1, 3, 9), Warp(bend)
    np.testing.assert_allclose(warp.height(warp.image(heights)), heights, atol=1e-9)
    by_bend = (Warp(bend + 1e-3).image(heights) - Warp(bend - 1e-3).image(heights)) / 2e-3
    np.testing.assert_allclose(warp.by_bend(heights), by_bend, rtol=0.02, atol=1e-6)


def test_gaussian_process_follows_an_output_that_soars():
    rng = np.random.default_rng(0)
    points, near = rng.uniform(-1.5, 1.5, (60, 2)), rng.uniform(-0.3, 0.3, (20, 2))
    process = process_of(points, rng.normal(np.expm1(points @ [[1.5], [1.0]]), 0.05))
    assert np.abs(process.mean(near) - np.expm1(near @ [[1.5], [1.0]])).max() < 0.08


@pytest.mark.parametrize("size", [3, 40, 60])
@pytest.mark.parametrize(("kind", "reason"), TRANSITIONS)
def test_no_ending_leads_round_in_circles(kind, reason, size):
    visits, ending = Counter(), Ending(reason, np.zeros(size))
    last = [what_follows(kind or Kind.SMOOTH, ending, visits, size) for _ in range(3)][-1]
    # Averaging and the lattice's checks make new runs each time, so they are no circle.
    allowed = [Kind.LATTICE] if kind == Kind.LATTICE else [Kind.STOCHASTIC, Kind.REPLICATED]
    assert isinstance(last, Status) or last in allowed
    assert (last == Status.CONVERGED) == (reason == Reason.STATIONARY)


def test_second_replicate_of_a_run_next_to_a_bound_stays_inside():
    history = History(np.ones(2, bool), Limits(np.empty(0), np.empty(0)), 50, None)
    bound, asked = 0.645, []
    suspect = np.array([np.nextafter(bound, 1), 0.0])
    for x, value in ((suspect, 9.0), ([bound, 1.0], 1.0), ([2.0, 2.0], 2.0)):
        history.add(np.array(x), Outcome(np.array([value])))
    for far in (5.0, 6.0):  # with outliers about, a suspect gets two replicates
        history.set_aside(np.full(2, far), np.array([far]))
    examination = history.examine([Suspect(suspect, 0, 1.0)])
    with pytest.raises(StopIteration):
        request = next(examination)
        while True:
            asked.extend(request.points)
            request = examination.send([Outcome(np.array([9.0 + 1e-6]))])
    assert len(asked) == 2
    assert np.min(asked, axis=0)[0] >= bound


def probed(noise, level, value):
    return noise.with_level(np.array([level]), np.array([value]), np.array([False]), proved=True)


def test_rounding_from_a_wild_model_is_not_kept_as_measured_noise():
    wild = Noise.unknown(np.array([4.0]), None, None).with_rounding(np.array([1e6]))
    calm = probed(wild, 1e-9, 4.0).with_rounding(np.array([1e-15]))
    assert calm.range().max() < 1e-8


def test_patches_outlast_a_smooth_line_but_not_a_fall_of_the_values():
    noise = probed(Noise.unknown(np.array([1e10]), None, None), 1e3, 1e10)
    patchy = noise.with_level(noise.sigma, noise.values, noise.random, True, jumps=noise.sigma)
    assert probed(patchy, 0.01, 0.9e10).sigma == [1e3]
    assert probed(patchy, 0.01, 1e5).sigma == [0.01]


@pytest.mark.parametrize(("price", "best"), [(1.0, 2.0), (1e-6, 0.0)])
def test_thousands_of_broken_rows_are_mended_if_that_pays(price, best):
    """The step costs x + x^2 / 2 and is at least 0. Each row asks for an x of up to 2."""
    wanted = np.linspace(0.1, 2, 3000)
    region = Region(np.zeros(1), np.full(1, 9.0), np.ones((3000, 1)), wanted, wanted + np.inf)
    step, _, cost = solve_elastic(np.eye(1), np.ones(1), region, np.full(3000, price))
    assert step[0] == pytest.approx(best, abs=0.003)
    assert cost == pytest.approx(price * np.maximum(wanted - step, 0).sum(), rel=0.01)
