"""Whether the corrected twin's answer is the accurate simulator's too. Accurate runs decide."""

from dataclasses import replace

import numpy as np

from noise_estimation.types import Array

from ...problem.exchange import Runs
from ...search.branching import nearest_admissible
from ...sqp.core.estimate import Estimate
from .correction import Correction, Pair, stencil
from .paired_runs import Noise, Unpaired
from .prices import onto_limits
from .stand_in import MOVE_LIMIT, TWINS_SHARE, StandIn, Step

# The poll's steps are this multiple of the stencil's: to the other side, and longer.
_POLL = -2.0
# The twin couples its variables wrongly if a step in several of them at once is mispredicted by
# this share of the rise over one step; or in a narrow valley, by as little as the second share.
_MISCOUPLED, _IN_A_VALLEY = 0.2, 0.05
# The way ahead comes from a solve of the twin to this share of the accuracy.
_FOR_THE_WAY = 0.01


class Miscoupled(Exception):
    """The twin curves wrongly between the axes, which no correction of its slopes can mend."""


def verdict(twin: StandIn, step: Step, noise: Noise, doubt: float) -> Runs[Estimate | None]:
    """The answer at the step's end, or None. `doubt` is how much the step may have left to gain."""
    problem, runs, prices, found = twin.problem, twin.runs, step.prices, step.found
    floor = 2 * twin.worth(step.end, prices, noise.sigma)
    accuracy = max(twin.accuracy(step.end), floor)
    # The correction is exact only at the neighbours of the centre's own whole values.
    if (step.end.x != step.centre.x)[problem.whole].any():
        return None
    if (~problem.whole & (problem.lower < problem.upper)).any():
        # The twin's own noise blurs its minimum, however exact the accurate simulator is.
        blur = max(TWINS_SHARE * accuracy, prices.worth(np.nan_to_num(found.errors)))
        if doubt + blur > accuracy + floor:
            return None
        left = yield from _left_by_poll(twin, step, noise, accuracy, floor)
        doubt = blur + max(doubt, left)
    if doubt > accuracy + floor:
        return None
    settled = yield from onto_limits(
        problem, twin.limits, runs.at, runs.layout, step.end, step.slopes, twin.lengths, noise
    )
    if settled is None:
        return None
    x, row, leftover = settled
    values, sigma = runs.layout.values(row), runs.layout.errors(row, noise.safe)
    margin = max(float(values[0]) - prices.at_limits(twin.values(step.end)), 0.0)
    lowest = min(prices.merit(twin.values(one)) for one in runs.pairs)
    excess = max(doubt + margin, float(values[0]) - lowest - 2 * floor)
    if excess > accuracy + 2 * floor:
        return None
    width = runs.layout.width
    residuals = found.residuals and replace(
        found.residuals.moved(found.residuals.frame.steps(x)),
        value=row[:width],
        sigma=noise.safe[:width],
        leftover=leftover,
    )
    judged = replace(found, x=x, outputs=values, errors=sigma * leftover**0.5, sigma=sigma)
    return replace(judged, multipliers=prices.multipliers, excess=excess, residuals=residuals)


def _left_by_poll(
    twin: StandIn, step: Step, noise: Noise, accuracy: float, floor: float
) -> Runs[float]:
    """What is left to gain, by the twin as new accurate runs around the step's end correct it.

    The error of the stencil's one-sided slopes may have hidden a true slope. The poll's error is
    opposite, so it shows that slope. It is also twice as large, so only half of the gain counts.

    A twin with too much curvature would stop short of the minimum. So a run goes far ahead along
    the step, and a variable along which the runs rise too little has its curvature corrected too.
    """
    runs, end, problem = twin.runs, step.end, twin.problem.slice_at(step.end.x)
    if runs.at_an_edge(end, step.steps):
        raise Unpaired

    def too_stiff(pair: Pair) -> bool:
        """Whether the accurate outputs rise by less than half of what the twin predicts."""
        level = step.prices.at_limits
        real = level(twin.values(pair)) - level(twin.values(end))
        hoped = level(twin.predicted(step.correction, pair)) - level(
            twin.predicted(step.correction, end)
        )
        return real < hoped - abs(hoped) / 2 - accuracy / 2 - 2 * floor

    points, ahead = stencil(problem, end.x, _POLL * step.steps, []), _ahead(twin, step, accuracy)
    pairs = yield from runs.each(np.vstack([points, *ahead]))
    if any(too_stiff(one) for one in pairs[len(points) :] if one):
        return np.inf
    polled = list(filter(None, pairs[: len(points)]))
    halfway = [(one.x + end.x) / 2 for one in polled if too_stiff(one)]
    bent = (yield from runs.each(np.array(halfway))) if halfway else []
    if not all(bent):
        return np.inf
    correction, _ = yield from runs.correction(
        problem, end, _POLL * step.steps, noise.sigma, list(filter(None, bent))
    )
    _, found = twin.solve_corrected(problem, end, correction, MOVE_LIMIT, accuracy)
    if found is None:
        return np.inf
    left = (step.prices.at_limits(twin.values(end)) - step.prices.at_limits(found.outputs)) / 2
    if left <= accuracy + floor:
        yield from _check_coupling(twin, step, correction, polled, pairs[len(points) :], floor)
    return left


def _check_coupling(
    twin: StandIn,
    step: Step,
    correction: Correction,
    polled: list[Pair],
    ahead: list[Pair | None],
    floor: float,
) -> Runs[None]:
    """Steps along the axes cannot show a valley or a saddle that lies between them.

    So up to three runs each take two thirds of the `polled` steps at once, and every pair of
    variables moves together in one of them. Where a step raises the objective by its slope, as it
    does off a bound, an error in the curvature matters that much less.
    """
    end, problem, level = step.end, twin.problem.slice_at(step.end.x), step.prices.at_limits
    places = np.arange(len(polled))
    groups = [group for third in range(3) if len(group := places[places % 3 != third]) > 1]
    if len(polled) - np.count_nonzero(step.prices.multipliers) < 2:
        return  # the limits leave one way at most, and the run ahead has tried that
    # The shares are uneven, so that the errors of two pairs do not cancel by symmetry.
    shares = 0.8 + 0.4 * (places * (5**0.5 - 1) / 2 % 1)
    moves = np.array([one.x - end.x for one in polled])
    rises = np.abs([level(twin.values(one)) - level(twin.values(end)) for one in polled])
    allowed = _MISCOUPLED
    for far in filter(None, ahead):
        # The way ahead follows any valley. The narrower that is, the less may the coupling be off.
        parts = np.linalg.lstsq((moves / twin.lengths).T, (far.x - end.x) / twin.lengths, None)[0]
        along = level(twin.predicted(step.correction, far)) - level(twin.values(end))
        allowed = float(np.clip(along / (rises @ parts**2 + 1e-300), _IN_A_VALLEY, _MISCOUPLED))
    ends = [
        np.clip(end.x + shares[one] @ moves[one], problem.lower, problem.upper) for one in groups
    ]
    points = [end.x if (x := nearest_admissible(problem, one)) is None else x for one in ends]
    for group, pair in zip(groups, (yield from twin.runs.each(np.array(points))), strict=True):
        if pair is None:
            raise Unpaired
        hoped = level(twin.predicted(correction, pair))
        miss = level(twin.values(pair)) - hoped
        # Along one axis the bends of the objective and of a limit may cancel, unlike their errors.
        together = abs(hoped - level(twin.values(end))) / len(group)
        rise = max(rises[group].mean(), together, _POLL**2 * twin.accuracy(end))
        if abs(miss) > (allowed * rise + 2 * floor) * len(group) ** 0.5:
            raise Miscoupled


def _ahead(twin: StandIn, step: Step, accuracy: float) -> list[Array]:
    """The point at which the step's first slope would have gained several times the accuracy.

    The step's own solve may have stopped at the centre, since the twin promised so little.
    """
    x, problem, level = step.end.x, twin.problem.slice_at(step.end.x), step.prices.at_limits
    _, found = twin.solve_corrected(
        problem, step.end, step.correction, MOVE_LIMIT, _FOR_THE_WAY * accuracy
    )
    if found is None or not (way := found.x - step.centre.x).any():
        return []
    hoped = abs(level(twin.values(step.centre)) - level(found.outputs))
    times = min(2 * accuracy / (hoped + 1e-300), MOVE_LIMIT / np.abs(way / twin.lengths).max())
    ahead = nearest_admissible(problem, np.clip(x + times * way, problem.lower, problem.upper))
    return [] if ahead is None or (ahead == x).all() else [ahead]
