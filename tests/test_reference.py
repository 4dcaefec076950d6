"""`reference_sqp` against the tables of Oztoprak, Byrd and Nocedal."""

import numpy as np
import pytest
from paper_problems import PROBLEMS, noisy
from paper_tables import distances
from support import never_run

from dfo_sqp import Status, reference_sqp

AFTER_100_ITERATIONS = {"HS7": 1.0234e-3, "BT11": 3.9258e-3, "HS40": 2.1251e-3}


@pytest.mark.parametrize("name", PROBLEMS)
def test_100_iterations_end_where_the_paper_says(name):
    best = distances(name, 1e-5, seed=0, maxiter=100).min()
    assert best == pytest.approx(AFTER_100_ITERATIONS[name], rel=0.05)


@pytest.mark.parametrize("name", PROBLEMS)
def test_line_search_fails_only_without_the_relaxation(name):
    strict = [distances(name, 1e-3, seed, relax=False) for seed in range(9)]
    relaxed = distances(name, 1e-3, seed=0)
    assert max(map(len, strict)) < 300
    assert len(relaxed) == 1001
    assert relaxed.min() < 1e-3 < np.median([path.min() for path in strict])


@pytest.mark.parametrize("name", PROBLEMS)
def test_stop_test_ends_near_the_solution(name):
    path = distances(name, 1e-3, seed=0, stated=1e-3)
    assert 50 < len(path) < 1000
    assert path[-1] < 5e-3


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_runs_from_values_alone(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    f, c = noisy(problem.f, 1e-6, rng), noisy(problem.c, 1e-6, rng)
    result = reference_sqp(f, problem.start, constraint=c, eps_f=1e-6, eps_c=3e-6, maxiter=200)
    assert np.linalg.norm(result.x - problem.solution) < 1e-3
    assert result.path[0].tolist() == list(problem.start)
    assert (result.status, result.success) == (Status.MAXITER, False)


def test_stop_test_needs_both_levels():
    with pytest.raises(ValueError, match="both eps_g and eps_J"):
        reference_sqp(never_run, [1.0], constraint=never_run, eps_f=0, eps_c=0, eps_g=1e-3)
