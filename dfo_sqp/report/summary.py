"""What was found, in plain words for a reader who knows the product and not the method."""

import numpy as np

from ..sqp.status import Status
from ..studies.backoff import TOO_TIGHT
from ..views.labels import constraint_noise, objective_of
from .answer import Answer, output_rows
from .digits import percent, plain, rounded_to

# The goal is shown to this share of its size at best. The last section has every digit.
_FINEST = 1e-4
_BIAS = "That does not cover errors in the simulation itself, such as those of too coarse a mesh."
_GO_ON = "Not finished: the search was stopped, or spent its budget. Run it again to go on."
_ENDINGS = {
    Status.INFEASIBLE: "No design was found that meets every limit. This one comes nearest.",
    Status.UNBOUNDED: "There is no best design: the goal keeps improving as the variables grow.",
    Status.STALLED: "The search came to a halt, and could not show that its result is the best.",
    Status.SIMULATOR_FAILING: "Not finished: the simulator began to fail at every design.",
}


def with_unit(answer: Answer, name: str, number: str) -> str:
    return f"{number} {answer.labels.units.get(name, '')}".strip()


def verdict(answer: Answer) -> str:
    """How the work ended, and how far its result reaches."""
    contents, result = answer.contents, answer.result
    assert contents.header is not None
    if contents.header["version"] < 4 and not (contents.result or contents.iterations):
        return "This journal is older than the record of results. This is the best of its runs."
    if contents.study_runs and not contents.runs:
        return "The problem has been studied, but not yet solved."
    if not result.success:
        words = _ENDINGS.get(result.status, _GO_ON)
        if TOO_TIGHT in result.message:
            words = f"No design was found with a yield of {percent(answer.study['yield'], 4)}."
            words += " The one shown falls short of it."
        words += " These are the best designs so far." * answer.is_front
        return words + " This point is not feasible." * ("not feasible" in result.message)
    limited = any(one.wanted for one in output_rows(answer))
    if answer.is_front:
        if len(result.minima) == 1:
            return "The two goals do not conflict: one design is the best in both."
        words = f"{len(result.minima)} designs were found that trade one goal against the other."
        return f"{words} Each is a local best, so very different designs might do better."
    found = "fit" if answer.problem.fit else "design"
    words = f"A best {found} was found{', and it meets every limit' * limited}."
    if wanted := answer.study.get("yield"):
        words = f"A best design was found among those with a yield of {percent(wanted, 4)}."
    words += f" It is a local best: no {found} near it is clearly better, but a very different one"
    starts = sum(one.starts for one in result.minima)
    return f"{words} might be." + f" The search began from {starts} places." * (starts > 1)


def goal_sentence(answer: Answer) -> str:
    """The goal's value, how sure that is, and how it compares with the start."""
    labels, error = answer.labels, goal_error(answer)
    name, (value, _, noise) = labels.outputs[0], objective_of(answer.result)
    value, start = labels.sign * value, labels.sign * answer.start[0]
    # A goal with a large constant part needs more digits, to show its gain.
    finest = _FINEST * np.nanmin([abs(value), abs(value - start) or np.nan])
    words = f"{name} is {with_unit(answer, name, rounded_to(value, max(error, finest), 12))}"
    words += f", give or take {_amount(answer, error)}." if error > finest else "."
    if np.isfinite(start):
        shown = with_unit(answer, name, rounded_to(start, np.nanmax([noise, 10 * finest]), 12))
        broke = ", and a limit was broken" * (not answer.limits.met(answer.start))
        words += f" At the start it was {shown}{broke}."
    return words


def goal_error(answer: Answer) -> float:
    """What the noise, in the goal and in the limits that bind, leaves open.

    Noise that repeats, as a mesh's does, is in any run of this design, however many were made.
    """
    result, (_, error, noise) = answer.result, objective_of(answer.result)
    others = result.get("constr_error", np.nan * result.constr)
    if not _random(answer):
        error, others = np.fmax(error, noise), np.fmax(others, constraint_noise(result))
    return float(np.nan_to_num(error) + np.nansum(np.abs(result.multipliers) * others))


def reach_sentences(answer: Answer) -> str:
    """How much may be left to gain, and what no error bar covers."""
    labels, excess = answer.labels, answer.result.excess
    name, value = labels.outputs[0], objective_of(answer.result)[0]
    words = ["The figures allow for the simulator's noise.", _BIAS]
    if np.isfinite(excess):
        share = f" ({percent(excess / abs(value), 1)})" if 0 < excess < abs(value) else ""
        change = f"{'raise' if labels.maximize else 'lower'} {name}"
        left = f"More searching nearby might {change} by up to {_amount(answer, excess)}{share}."
        words.insert(0, left if excess > 0 else f"More searching nearby would not {change}.")
    elif not answer.result.success:
        words.insert(0, "How much is left to gain is not known.")
    return " ".join(words)


def front_sentence(answer: Answer) -> str:
    """The two ends of a front."""
    labels, ends = answer.labels, (answer.result.minima[0], answer.result.minima[-1])
    first, second = labels.outputs[:2]
    one, two = (
        [with_unit(answer, name, plain(float(f"{value:.4g}"))) for value in values]
        for name, values in (
            (first, [labels.sign * end.fun for end in ends]),
            (second, [end.constr[0] for end in ends]),
        )
    )
    if ends[0] is ends[1]:
        return f"{first} is {one[0]}, and {second} is {two[0]}."
    return (
        f"At one end {first} is {one[0]} and {second} is {two[0]}. At the other, {first} is "
        f"{one[1]} and {second} is {two[1]}."
    )


def _amount(answer: Answer, size: float) -> str:
    return with_unit(answer, answer.labels.outputs[0], plain(float(f"{size:.1g}")))


def _random(answer: Answer) -> bool:
    """Whether the runs show that the noise changes from one run of a design to the next."""
    seen: dict[bytes, bytes] = {}
    runs = [(x, run) for x, run in answer.contents.all_runs if run.values is not None]
    return len({run.seed for _, run in runs}) > 1 or any(
        seen.setdefault(x.tobytes(), own := np.asarray(run.values).tobytes()) != own
        for x, run in runs
    )
