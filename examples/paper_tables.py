"""The six result tables and the figure of Oztoprak, Byrd and Nocedal, beside `reference_sqp`'s.

python examples/paper_tables.py [seeds]

Each entry reads "the paper's / ours", ours being the median over the seeds.
"""

import sys

import numpy as np
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from paper_problems import PROBLEMS, noisy

import dfo_sqp

# By noise: without the relaxation, the iteration of failure and the best distance; with it, the
# best distance in 100, 500 and 1000 iterations. The paper's last HS40 entry at 1e-3 repeats HS7's.
RELAXATION = {
    1e-5: [
        (77, 7.8e-3, 1.0e-3, 4.9e-8, 4.9e-8),
        (64, 4.8e-2, 3.9e-3, 2.0e-6, 1.4e-6),
        (26, 3.5e-2, 2.1e-3, 1.1e-6, 1.1e-6),
    ],
    1e-3: [
        (42, 8.0e-2, 1.0e-3, 4.9e-6, 4.9e-6),
        (18, 9.3e-1, 4.0e-3, 2.0e-4, 1.4e-4),
        (6, 6.4e-2, 2.2e-3, 1.1e-4, 4.9e-6),
    ],
    1e-1: [
        (10, 3.7e-1, 1.3e-3, 4.6e-4, 2.5e-4),
        (8, 1.7, 2.1e-2, 2.1e-2, 1.9e-2),
        (2, 1.2e-1, 5.8e-2, 3.9e-2, 3.9e-2),
    ],
}
# By noise and factor: iterations and best distance, with the level right, too small and too large.
WRONG_LEVEL = {
    (1e-5, 1000): [
        (188, 3.2e-6, 69, 8.8e-3, 74, 5.6e-3),
        (233, 2.4e-6, 64, 4.8e-2, 64, 4.0e-2),
        (2703, 8.1e-7, 26, 3.5e-2, 27, 2.8e-2),
    ],
    (1e-3, 100): [
        (117, 3.6e-4, 42, 8.0e-2, 39, 5.4e-2),
        (149, 2.7e-4, 29, 5.4e-1, 22, 6.0e-1),
        (154, 4.3e-4, 7, 6.4e-2, 2, 6.9e-2),
    ],
    (1e-1, 10): [
        (51, 2.7e-2, 556, 2.6e-4, 5, 4.3e-1),
        (20, 6.7e-1, 3233, 6.9e-3, 2, 2.4),
        (210, 5.8e-2, 982, 1.5e-2, 0, 2.9e-1),
    ],
}


def distances(name, level, seed, stated=None, **options):
    """Each iterate's distance from the solution. A `stated` level turns the stop test on."""
    problem, rng = PROBLEMS[name], np.random.default_rng(seed)
    f, g, c, jac = (
        noisy(part, level, rng) for part in (problem.f, problem.g, problem.c, problem.jac)
    )
    count, root = problem.c(np.array(problem.start)).size, len(problem.start) ** 0.5
    if stated:
        options |= {"eps_g": root * stated, "eps_J": count * root * stated, "maxiter": 4000}
    eps = stated or level
    result = dfo_sqp.reference_sqp(
        f,
        problem.start,
        constraint=c,
        jac=g,
        constraint_jac=jac,
        eps_f=eps,
        eps_c=count * eps,
        **options,
    )
    return np.linalg.norm(result.path - problem.solution, axis=1)


def relaxation_row(name, level, seed):
    strict, relaxed = distances(name, level, seed, relax=False), distances(name, level, seed)
    return (
        len(strict) - 1,
        strict.min(),
        *(relaxed[: count + 1].min() for count in (100, 500, 1000)),
    )


def wrong_level_row(name, case, seed):
    level, factor = case
    paths = [distances(name, level, seed, level * times) for times in (1, 1 / factor, factor)]
    return [figure for path in paths for figure in (len(path) - 1, path.min())]


def print_table(title, columns, paper, row, case, seeds):
    print(f"\n{title}\n{'':5}" + "".join(f"{column:>20}" for column in columns))
    for name, theirs in zip(PROBLEMS, paper, strict=True):
        ours = np.median(
            Parallel(-1)(delayed(row)(name, case, seed) for seed in range(seeds)), axis=0
        )
        forms = ["{} / {:.0f}" if isinstance(value, int) else "{:.1e} / {:.1e}" for value in theirs]
        cells = map(str.format, forms, theirs, ours)
        print(f"{name:5}" + "".join(f"{cell:>20}" for cell in cells))


def main(seeds=5):
    columns = ("strict: fails at", "strict: distance", "relaxed: 100", "500", "1000")
    for level, paper in RELAXATION.items():
        print_table(f"Noise {level:g}", columns, paper, relaxation_row, level, seeds)
    columns = (
        "right: iterations",
        "distance",
        "small: iterations",
        "distance",
        "large: iterations",
        "distance",
    )
    for case, paper in WRONG_LEVEL.items():
        title = f"Noise {case[0]:g}, stated {case[1]} times too small or too large"
        print_table(title, columns, paper, wrong_level_row, case, seeds)
    figure = Figure(figsize=(8, 7), layout="constrained")
    for axes, name in zip(figure.subplots(3, sharex=True), PROBLEMS, strict=True):
        axes.plot(np.log2(distances(name, 1e-3, 0)), linewidth=0.8)
        axes.set(title=f"{name}, noise 1e-3", ylabel="log2 of the distance")
    axes.set_xlabel("iteration")
    figure.savefig("convergence.png")
    print("\nWrote convergence.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
