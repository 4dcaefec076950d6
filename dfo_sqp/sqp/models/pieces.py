"""An output with kinks or jumps, as the highest of several smooth pieces.

A piece starts as the plane through a small cluster of runs. It takes in each run that it predicts
better than another piece's would be predicted by chance, and is then a regression on those runs
alone. So it is curved and denoised as a smooth model is, and no run from beyond a kink bends it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from noise_estimation.types import Array, Indices, Mask

# Curvatures to try, over the slope. Each piece takes the one that explains the runs best.
_BENDS, _USUAL_BEND = (1e-8, 0.3, 3.0, 30.0), 0.3
# The log of the odds at which the choice is made.
_DECIDED = 150.0
# Runs stray from a quadratic by this share of its rise, which also limits the harm of a wrong one.
_STRAY = 0.1
# The slopes of two pieces differ by about this share.
_KINK = 0.3
_SURPRISE = 3.5
_PASSES = 3
# A plane is lowered by this share of the slope times the square of its distance, since the output
# may be concave.
_FAR = 0.01


@dataclass(frozen=True)
class Piece:
    """A quadratic around the centre, grown from cluster number `seed`.

    For each run: whether it is `held`, and by how much it `misses` what the others predict for
    it, with the `deviations` to expect. `evidence` is the log of the odds against chance.
    """

    value: float
    gradient: Array
    hessian: Array
    seed: int
    held: Mask
    misses: Array
    deviations: Array
    evidence: float

    def at(self, steps: Array) -> Array:
        bends = ((steps @ self.hessian) * steps).sum(axis=-1) / 2
        return np.asarray(self.value + steps @ self.gradient + bends)


@dataclass(frozen=True)
class Surface:
    """One output's pieces, the one that holds the centre first; none if no piece holds it.

    Heights are counted from the run at the centre. `error` is that of the first piece's value, and
    `beyond_jump` marks the runs beyond a jump upward. `cuts` are planes that lie below the output.
    """

    pieces: list[Piece]
    error: float
    beyond_jump: Mask
    cuts: Sequence[Piece] = ()


@dataclass(frozen=True)
class Cloud:
    """Runs of one output, the centre first, with its typical slope and its noise."""

    steps: Array
    rises: Array
    slope: float
    sigma: float


class Seed:
    """A cluster's geometry, which all outputs share: the plane through it, and what that leaves."""

    def __init__(self, steps: Array, cluster: Indices, window: Indices) -> None:
        self.cluster, self.others = cluster, np.setdiff1d(window, cluster, assume_unique=True)
        self.rows, count = np.concatenate([cluster, self.others]), cluster.size
        self.offsets = offsets = steps[self.rows] - steps[cluster[0]]
        design = np.column_stack([np.ones(len(offsets)), offsets])
        self.to_plane = np.linalg.pinv(design[:count])
        self.contrasts = np.hstack([-design[count:] @ self.to_plane, np.eye(self.others.size)])
        inner = offsets @ offsets.T
        square = inner.diagonal().copy()
        self.shape = inner * inner / 4
        self.shape.flat[:: len(inner) + 1] += square**2 * (_STRAY**2 + square) / 4
        self.curved = self.contrasts @ self.shape @ self.contrasts.T
        self.noisy = self.contrasts @ self.contrasts.T
        self.distances = np.sqrt(square[count:])


def fit_surface(
    cloud: Cloud, clusters: list[Indices], seed_of: Callable[[int], Seed], reach: float
) -> Surface:
    """Pieces from `clusters`, nearest first.

    They are to be used within `reach`, so they must be sure there and lie above no run.
    """
    sure = 8 * cloud.sigma + 0.08 * cloud.slope * reach
    near = np.abs(cloud.steps).max(axis=1) <= reach
    covered, beyond_jump = np.zeros((2, near.size), bool)
    growths, pieces, doubtful = [], [], []
    # The pieces of one output tend to be alike: the nearest ones choose the curvature for the rest.
    odds = 1.0 * (np.array(_BENDS) == _USUAL_BEND)
    for number, cluster in enumerate(clusters):
        if covered[cluster[0]]:
            continue
        growth, usual = _Growth(cloud, number, seed_of(number)), int(odds.argmax())
        if odds.max() - np.sort(odds)[-2] < _DECIDED:
            evidence = np.array([growth.grown(choice)[0] for choice in range(len(_BENDS))])
            odds += evidence
            usual = int((evidence + _SURPRISE * (odds == odds.max())).argmax())
        piece = growth.best(usual)
        apart = np.linalg.norm(cloud.steps - cloud.steps[cluster[0]], axis=1)
        covered |= piece.held & (piece.deviations <= 4 * cloud.sigma + 3e-3 * cloud.slope * apart)
        above = piece.misses < -_SURPRISE * piece.deviations
        if piece.deviations[0] <= sure and not (near & above).any():
            growths.append(growth)
            pieces.append(piece)
        elif piece.deviations[0] <= sure and piece.held[0]:
            doubtful.append((growth, piece))  # on a ridge, the true piece lies above other runs
        elif above[0] and 0 < cloud.rises[cluster[0]] < -2 * piece.misses[0]:
            beyond_jump |= piece.held  # most of its height is a jump
    if doubtful and not any(piece.held[0] for piece in pieces):
        growth, piece = max(doubtful, key=lambda pair: pair[1].evidence)
        growths, pieces = [*growths, growth], [*pieces, piece]
    if len(pieces) > 1:
        # Close to a kink, a run suits the pieces on both sides. It belongs to the higher one.
        owner = np.array([np.where(one.held, -one.misses, -np.inf) for one in pieces]).argmax(
            axis=0
        )
        for index, (growth, piece) in enumerate(zip(growths, pieces, strict=True)):
            beyond_jump &= ~piece.held
            if (piece.held & (owner != index)).any():
                pieces[index] = growth.fitted(piece.held & (owner == index))
    pieces.sort(key=lambda piece: not piece.held[0])
    if not pieces or not pieces[0].held[0]:
        return Surface([], cloud.sigma, beyond_jump)
    # The run at the centre is moved toward its piece by as much as its noise allows.
    share = (cloud.sigma / pieces[0].deviations[0]) ** 2
    top = -share * pieces[0].misses[0]
    # Beyond its noise, a piece counts at the low end of its doubt: a step that finds it higher
    # costs a run, but one that it wrongly bars is never tried.
    lowered = [
        replace(one, value=min(one.value - max(one.deviations[0] - 3 * cloud.sigma, 0.0), top))
        for one in pieces[1:]
    ]
    error = cloud.sigma * max(1 - share, 0.0) ** 0.5
    hessians = np.array([piece.hessian for piece in pieces])
    cuts = [
        _cut(cloud, number, seed_of(number), reach, hessians)
        for number, cluster in enumerate(clusters)
        if not beyond_jump[cluster[0]]
    ]
    return Surface([replace(pieces[0], value=top), *lowered], error, beyond_jump, cuts)


def _cut(cloud: Cloud, number: int, seed: Seed, reach: float, hessians: Array) -> Piece:
    """The plane through a cluster, lowered by its own error and until it lies above no run near.

    Where an output has very many pieces, neighbours are so alike that regression blurs them. Their
    planes still bound it from below, as in a bundle method, unless the pieces' `hessians` show that
    they bend down on the way.
    """
    plane, anchor = seed.to_plane @ cloud.rises[seed.cluster], cloud.steps[seed.cluster[0]]
    distance = float(np.linalg.norm(anchor))
    heights = plane[0] + (cloud.steps - anchor) @ plane[1:]
    near = np.linalg.norm(cloud.steps, axis=1) <= max(distance, reach * anchor.size**0.5)
    error = cloud.sigma * np.linalg.norm(np.append(1.0, -anchor) @ seed.to_plane)
    drop = (
        (heights - cloud.rises)[near].max(initial=0.0)
        + 2 * error
        + max(_FAR * cloud.slope * distance**2, -float((hessians @ anchor @ anchor).min()))
    )
    flat, none = np.zeros((anchor.size,) * 2), np.empty(0)
    return Piece(float(heights[0] - drop), plane[1:], flat, number, none > 0, none, none, 0.0)


class _Growth:
    """Regression on what is left of each run after the plane through a cluster."""

    def __init__(self, cloud: Cloud, number: int, seed: Seed) -> None:
        self._cloud, self._number, self._seed = cloud, number, seed
        self._noisy = cloud.sigma**2 * seed.noisy
        self._left = seed.contrasts @ cloud.rises[seed.rows]
        self._by_chance = _KINK * cloud.slope * seed.distances + 30 * cloud.sigma
        self._bend = 0.0
        self._tries: dict[int, tuple[float, Mask]] = {}

    def grown(self, choice: int) -> tuple[float, Mask]:
        """The evidence for one of the curvatures, and the runs that it lets the piece take in."""
        if choice not in self._tries:
            self._tries[choice] = self._grown(_BENDS[choice] * self._cloud.slope)
        return self._tries[choice]

    def best(self, choice: int) -> Piece:
        self._bend, held = _BENDS[choice] * self._cloud.slope, self.grown(choice)[1]
        mask = np.zeros(self._cloud.rises.size, bool)
        mask[self._seed.others[held]] = True
        return self.fitted(mask)

    def fitted(self, mask: Mask) -> Piece:
        """The piece through the cluster and the runs of `mask`."""
        cloud, count, held = self._cloud, self._seed.cluster.size, mask[self._seed.others]
        kernel = self._bend**2 * self._seed.curved + self._noisy
        misses, variances, duals, evidence = self._predicted(kernel, held)
        duals = duals @ self._seed.contrasts[held]
        strays = self._bend**2 * self._seed.shape[:count] @ duals + cloud.sigma**2 * duals[:count]
        plane = self._seed.to_plane @ (cloud.rises[self._seed.cluster] - strays)
        hessian = (self._seed.offsets.T * (self._bend**2 / 2 * duals)) @ self._seed.offsets
        anchor = cloud.steps[self._seed.cluster[0]]
        value = plane[0] - (plane[1:] - hessian @ anchor / 2) @ anchor
        table = np.zeros((2, mask.size))
        table[1], table[:, self._seed.others] = np.inf, (misses, np.sqrt(variances))
        table[1, self._seed.cluster], mask = cloud.sigma, mask.copy()
        mask[self._seed.cluster] = True
        return Piece(
            value,
            plane[1:] - hessian @ anchor,
            hessian,
            self._number,
            mask,
            table[0],
            table[1],
            evidence,
        )

    def _grown(self, bend: float) -> tuple[float, Mask]:
        kernel, held = bend**2 * self._seed.curved + self._noisy, np.zeros(self._left.size, bool)
        for turn in range(_PASSES + 1):
            misses, variances, _, evidence = self._predicted(kernel, held)
            surprises = misses**2 / variances
            fit = (surprises < _SURPRISE**2) & (surprises < np.log(self._by_chance**2 / variances))
            if turn == _PASSES or (fit == held).all():
                break
            held = fit if turn < _PASSES - 1 else held & fit
        return evidence, held

    def _predicted(self, kernel: Array, held: Mask) -> tuple[Array, Array, Array, float]:
        """Each run's miss and its variance, given the other held runs; the duals; the evidence."""
        if not held.any():
            return self._left, kernel.diagonal(), np.empty(0), 0.0
        rows = kernel[held]
        block = rows[:, held]
        block.flat[:: len(block) + 1] *= 1 + 1e-10
        factor = lapack.dpotrf(block, lower=1)[0]
        inverse = lapack.dtrtri(factor, lower=1)[0]
        white, reach = inverse @ self._left[held], inverse @ rows
        misses = self._left - white @ reach
        variances = np.maximum(kernel.diagonal() - (reach**2).sum(axis=0), self._cloud.sigma**2)
        duals, precision = white @ inverse, (inverse**2).sum(axis=0)
        misses[held], variances[held] = duals / precision, 1 / precision
        evidence = np.log(self._by_chance[held] / factor.diagonal()).sum() - white @ white / 2
        return misses, variances, duals, float(evidence)
