"""The clusters of runs behind the nonsmooth mode's planes: where each goes, and if it holds."""

from itertools import compress

import numpy as np

from noise_estimation.types import Array, Mask

from ...problem.exchange import Runs
from ..core.frame import Frame
from ..models.iterate import Iterate
from ..models.piecewise import PiecewiseModel, fit_piecewise
from ..tuning import NonsmoothTuning as Tuning
from .stencils import cluster_steps


class Bundle:
    """A cluster is n + 1 runs close together, which give a plane for every output."""

    def __init__(self, iterate: Iterate, rng: np.random.Generator) -> None:
        self._iterate, self._rng = iterate, rng
        self._clusters: list[Array] = []

    def fit(self, frame: Frame, radius: float) -> PiecewiseModel:
        iterate = self._iterate
        model, self._clusters = fit_piecewise(
            frame, iterate.history, iterate.limits, iterate.noise.sigma, self._clusters, radius
        )
        return model

    def cover(self, frame: Frame, radius: float) -> Runs[PiecewiseModel]:
        """The model, with a new cluster beside the centre if no plane holds that."""
        model = self.fit(frame, radius)
        # Without noise a narrow cluster at the centre will do, unless that is right on a kink.
        quiet = (self._iterate.noise.sigma < model.sigma)[model.lacking].all()
        for offset in (0.0, 1e-12) if quiet else (1e-12, 1e-12):
            if model.lacking.any():
                direction = self._rng.standard_normal(frame.size)
                yield from self.add(frame, radius, offset * direction, model, model.lacking)
                model = self.fit(frame, radius)
        return model

    def width(self, frame: Frame, radius: float, model: PiecewiseModel, outputs: Mask) -> float:
        """That of the narrowest cluster in which these outputs' slopes stand out of the noise."""
        noise = (self._iterate.noise.sigma / model.slopes)[outputs].max()
        least = Tuning.SIGNAL * frame.size**0.5 * (noise + 1e-11)
        return float(min(max(least, Tuning.NARROW * radius), Tuning.FREE_RADIUS))

    def add(
        self, frame: Frame, radius: float, toward: Array, model: PiecewiseModel, outputs: Mask
    ) -> Runs[None]:
        """Start a plane at a step, or further along it."""
        width = self.width(frame, radius, model, outputs)
        if (self._iterate.noise.sigma >= model.sigma)[outputs].any():
            # Under noise its plane is to be used as far off as the centre, so it is wider.
            width = float(
                np.clip(np.linalg.norm(toward) / (2 * Tuning.CLEARANCE), width, 30 * width)
            )
        anchor = toward * max(1.0, Tuning.CLEARANCE * width / (np.linalg.norm(toward) or np.inf))
        points = frame.points(cluster_steps(anchor, width, frame.region(), self._rng))
        yield from self._iterate.history.evaluate(points)
        if len(np.unique(points, axis=0)) > frame.size:
            self._clusters.append(points)

    def all_flat(self, frame: Frame, model: PiecewiseModel, floor: float) -> Runs[bool]:
        """Run the middle of each cluster, and drop those that prove to lie across a kink.

        Such a plane belongs to neither side, and may bar the way along the kink.
        """
        history, outputs, flat = self._iterate.history, list(model.cuts), []
        corners = [frame.steps(cluster) for cluster in self._clusters]
        middles = frame.points(np.reshape([one.mean(axis=0) for one in corners], (-1, frame.size)))
        seen = yield from history.evaluate(middles)
        # An error in a slope does no harm if it hides no more than the floor.
        share = max(Tuning.FLAT, floor / (Tuning.FREE_RADIUS * model.slopes[0]))
        for cluster, steps, middle in zip(self._clusters, corners, seen, strict=True):
            allowed = share * model.slopes * np.ptp(steps, axis=0).max()
            miss = np.abs(middle - history.values_at(cluster).mean(axis=0))
            flat.append(not (miss > allowed + 2 * self._iterate.noise.bound)[outputs].any())
        self._clusters = list(compress(self._clusters, flat))
        return all(flat)
