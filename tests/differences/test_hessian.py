"""`hessian` against exact second derivatives."""

import numdifftools
import numpy as np
import pytest
from support import Rounds, Watched, frozen_noise, never_run

from dfo_sqp import hessian

ROWS, X = np.random.default_rng(0).normal(0, 0.5, (12, 3)), np.array([0.7, 1.3, -0.4])
TRUTH = (ROWS.T * np.exp(ROWS @ X)) @ ROWS


def likelihood(x, noise=1e-7):
    return np.sum(np.exp(ROWS @ x) - ROWS @ x) + noise * frozen_noise(x)


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-4])
def test_errors_bound_the_truth_in_a_third_of_the_peers_runs(noise):
    peer, rounds = Watched(likelihood), Rounds()
    numdifftools.Hessian(peer)(X)
    rng = np.random.default_rng(0)  # noise tied to the last bits of x would differ by machine
    found = hessian(lambda x: likelihood(x, 0) + noise * rng.standard_normal(), X, workers=rounds)
    assert (abs(found.value - TRUTH) <= found.error).all()
    assert found.error.max() < max(20 * noise**0.75, 1e-7)
    assert (found.value == found.value.T).all()
    assert found.nfev <= len(peer.calls) / 2.9 and len(rounds.sizes) < 10


def test_as_exact_as_the_peer_under_noise():
    ratios = []
    for rng in map(np.random.default_rng, range(15)):

        def noisy(x, rng=rng):
            return likelihood(x, 0) + 1e-6 * rng.standard_normal()

        ours, theirs = hessian(noisy, X).value, numdifftools.Hessian(noisy)(X)
        ratios.append(abs(ours - TRUTH).max() / abs(theirs - TRUTH).max())
    assert np.median(ratios) < 1.2


def test_no_run_leaves_the_bounds():
    fun = Watched(likelihood)
    found = hessian(fun, X, bounds=[(0.7, 2), (0, 1.3), (-1, 1)])
    assert fun.points[:, 0].min() >= 0.7 and fun.points[:, 1].max() <= 1.3
    np.testing.assert_allclose(found.value, TRUTH, atol=0.01)


def test_failed_runs_are_made_up_for():
    found = hessian(lambda x: np.nan if frozen_noise(-x) > 1.5 else likelihood(x), X)
    np.testing.assert_allclose(found.value, TRUTH, atol=0.01)


def test_mean_over_seeds():
    def random(x, seed):
        return likelihood(x, 0) * np.random.default_rng(seed).normal(1, 0.1)

    found = hessian(random, X, seeded=True)
    assert (abs(found.value - TRUTH) <= found.error).all()
    assert (found.error <= 0.2 * abs(TRUTH) + 1e-3).all()


def test_journal_and_workers_give_the_same_bits(tmp_path):
    first = hessian(likelihood, X, n_jobs=2, journal=tmp_path / "runs.jsonl")
    again = hessian(likelihood, X, workers=never_run, journal=tmp_path / "runs.jsonl")
    assert first.value.tolist() == again.value.tolist() == hessian(likelihood, X).value.tolist()


def test_refusals():
    with pytest.raises(ValueError, match="limit for a Hessian is 100"):
        hessian(never_run, np.ones(101))
    with pytest.raises(ValueError, match="needs one output"):
        hessian(np.exp, X)


def test_variable_that_a_solve_has_left_a_hair_above_its_bound():
    found = hessian(lambda x: 50 + 3 * (x[0] + 0.5) ** 2, [1e-17], bounds=[(0, 2)])
    assert found.value[0, 0] == pytest.approx(6, rel=1e-3)


def test_the_pair_may_be_a_list_as_for_minimize():
    found = hessian(lambda x: [x[0] ** 3, [x[0] ** 2, x[0]]], [1.0])
    assert found.value.ravel() == pytest.approx([6, 2, 0], abs=1e-5)


@pytest.mark.parametrize("side", [1, -1])
def test_cross_term_on_the_edge_of_a_failing_region(side):
    def fun(x):
        return np.nan if side * (x[0] - 1) > 0 else round(x[0] ** 2 * x[1], 5)

    assert hessian(fun, [1.0, 2.0]).value == pytest.approx(np.array([[4, 2], [2, 0]]), abs=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_a_slight_bend_near_a_bound_is_not_passed_over(seed):
    rng = np.random.default_rng(seed)
    found = hessian(
        lambda x: 99 + x[0] + 0.02 / x[0] + rng.normal(0, 3e-4),
        [1.0],
        bounds=[(1e-9, None)],
        rng=seed,
    )
    assert abs(found.value[0, 0] - 0.04) <= found.error[0, 0] < 0.2
