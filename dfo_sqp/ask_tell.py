"""The solver with the loop turned inside out, for job queues and experiments."""

import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from noise_estimation.inputs import real_array
from noise_estimation.types import Array, Seed

from .evaluation.journal_format import header_record
from .evaluation.reuse import open_record
from .evaluation.simulator import assemble, read_block, read_objective
from .problem.exchange import Outcome
from .problem.lattice import snapped
from .problem.settings import checked_settings
from .problem.standard import standard_problem
from .recording import RecordedSolve
from .result import Result

_OVER = "The solve is done or closed, and takes no more values. See result."


class Optimizer:
    """Ask for points, run them anywhere, and tell their values. The path is that of `minimize`.

    The arguments are those of `minimize`. `constraints` may hold an `OutputConstraint` and
    `LinearConstraint` objects. With a `journal`, the process may exit at any time: build the same
    `Optimizer` again, and `ask` or `tell` as if nothing had happened.

    Examples
    --------
    >>> optimizer = Optimizer([0.0, 0.0])
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell([(x - 1) ** 2 + (y + 2) ** 2 for x, y in points])
    >>> optimizer.result.x.round(5).tolist()
    [1.0, -2.0]
    """

    def __init__(
        self,
        x0: ArrayLike,
        *,
        bounds: Any = None,
        constraints: Any = (),
        noise: ArrayLike | None = None,
        x_scale: ArrayLike | None = None,
        tol: float | None = None,
        rtol: float | None = None,
        maxfev: int | None = None,
        maxiter: int | None = None,
        rng: Seed = None,
        journal: str | os.PathLike[str] | None = None,
        seeded: bool = False,
        maxtime: float | None = None,
        reuse: Any = None,
        batch: int | None = None,
        starts: int | ArrayLike | None = None,
        integrality: ArrayLike | None = None,
        values: Mapping[int, ArrayLike] | None = None,
        categorical: ArrayLike | None = None,
    ) -> None:
        problem = standard_problem(x0, bounds, constraints, integrality, values, categorical)
        for block in problem.blocks:
            if block.fun is not None:
                raise ValueError(
                    f"{block.name} is a function, but Optimizer calls none. State its limits as "
                    "an OutputConstraint, and tell its values with the objective's, as (f, c)."
                )
        settings = checked_settings(
            problem,
            noise,
            x_scale,
            tol,
            maxfev,
            maxiter,
            rng,
            rtol=rtol,
            seeded=seeded,
            maxtime=maxtime,
            batch=batch,
            starts=starts,
        )
        header = header_record(problem, settings, {})
        self._driver = RecordedSolve(
            problem, settings, open_record(journal, header, reuse), patient=True
        )
        self._closed = False
        # Journals of version 3 and before do not say which points were asked for.
        past = self._driver.past
        self._takes_any = past.pending is None and (past.header or header)["version"] < 4
        self._request = self._driver.ask()

    @property
    def done(self) -> bool:
        """Whether the solve has ended."""
        return self._request is None

    @property
    def result(self) -> Result:
        """The result; until `done`, the best so far."""
        return self._driver.result()

    @property
    def seeds(self) -> list[int] | None:
        """With `seeded=True`, the seed for each row of `ask`; otherwise None."""
        if not self._driver.settings.seeded:
            return None
        return list(self._request.seeds or ()) if self._request else []

    def ask(self) -> Array:
        """The points to run, one to a row: those not yet told, and none once `done`."""
        if self._request is None:
            return np.empty((0, self._driver.problem.start.size))
        return self._request.points.copy()

    def tell(self, values: Any, points: ArrayLike | None = None, *, unasked: bool = False) -> None:
        """Give one value for each point of `ask`, in order; NaN or None for a failed run.

        With `points`, the values are for those: any of the batch, in any order. A point that has
        been told already is passed over. With an `OutputConstraint` a value is ``(f, c)``, or a
        flat row with `f` first.

        With `unasked`, points that were never asked for are welcome too. If one is the best so
        far, the solve goes on from there once the points of `ask` have been told.
        """
        if unasked and (points is None or self._driver.settings.seeded):
            raise ValueError("unasked=True needs the points, and does not go with seeded=True.")
        if points is None and (self._request is None or self._closed):
            raise RuntimeError(_OVER)
        if points is None:
            points = self.ask()
        elif np.ndim(points) == 1 and np.size(points) == self._driver.problem.start.size:
            listed = isinstance(values, list | np.ndarray) and len(values) == 1
            points, values = np.reshape(points, (1, -1)), values if listed else [values]
        rows = self._rows_of(points, unasked)
        values = list(values) if np.iterable(values) else [values]
        if len(values) != len(rows):
            raise ValueError(
                f"ask gave {len(rows)} points, but tell got {len(values)} values. Give one for "
                "each point, in order, with NaN for a failed run."
            )
        outcomes = [self._read(value) for value in values]
        if all(row is None for row in rows):
            return
        if self._closed or (unasked and self.done):
            raise RuntimeError(_OVER)
        sizes = {outcome.sizes for outcome in outcomes if outcome.values is not None}
        if len(sizes) > 1:
            raise ValueError("The values differ in length. Give the same outputs for each point.")
        for found in sizes:
            self._driver.check_sizes(found)
        try:
            for row, outcome in zip(rows, outcomes, strict=True):
                if isinstance(row, int):
                    self._driver.tell(row, outcome)
            for row, outcome in zip(rows, outcomes, strict=True):
                if isinstance(row, np.ndarray) and unasked:
                    self._driver.tell_unasked(row, outcome)
                elif isinstance(row, np.ndarray):
                    self._driver.tell_unlisted(row, outcome)
        finally:
            # After a full disk, `ask` gives the points that are still not on record.
            self._request = None
            self._request = self._driver.ask()

    def close(self) -> None:
        """Release the journal, which also happens when the solve is done."""
        self._closed = True
        self._driver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _rows_of(self, points: ArrayLike, unasked: bool) -> list[int | Array | None]:
        """Each point's row in `ask`, or None if its value is on record or comes earlier here.

        A point that is unasked, or that an earlier release asked for, stands for itself.
        """
        table, size = real_array(points, "points"), self._driver.problem.start.size
        if table.size and (table.shape[1:] != (size,) or not np.isfinite(table).all()):
            raise ValueError(f"points must be rows of {size} numbers, as ask gives them.")
        waiting: dict[bytes, list[int]] = {}
        for row, x in enumerate(self.ask()):
            waiting.setdefault(x.tobytes(), []).append(row)
        rows: list[int | Array | None] = []
        for x in table:
            if x.tobytes() not in waiting and not self._driver.has_run(x):
                if unasked:
                    self._require_allowed(x)
                if unasked or (self._takes_any and self._driver.problem.admits(x)):
                    rows.append(x.copy())
                    continue
                raise ValueError(
                    f"The point {x.tolist()} was never asked for. Give points exactly as ask did, "
                    "with all their digits, to an Optimizer with the same settings. If it is a run "
                    "of your own, add unasked=True."
                )
            rows.append(waiting[x.tobytes()].pop(0) if waiting.get(x.tobytes()) else None)
        return rows

    def _require_allowed(self, x: Array) -> None:
        problem = self._driver.problem
        if ((x < problem.lower) | (x > problem.upper)).any():
            raise ValueError(
                f"The point {x.tolist()} is outside the bounds. Leave it out, or widen them."
            )
        if not np.allclose(nearest := snapped(problem.lattice, x), x, rtol=1e-12, atol=0):
            raise ValueError(
                f"The point {x.tolist()} has a value that its variable may not take. The nearest "
                f"point is {nearest.tolist()}."
            )

    def _read(self, value: Any) -> Outcome:
        if value is None:
            return Outcome(None, error="told as failed")
        if not self._driver.problem.blocks:
            return assemble(read_objective(value), [])
        parts = list(value) if np.iterable(value) else [value]
        objective = read_objective(parts[0]) if parts else 0.0
        if not np.isfinite(objective):
            return assemble(objective, [])
        if len(parts) < 2:
            raise ValueError(f"With an OutputConstraint each value is (f, c), not {value!r:.80}.")
        return assemble(objective, [read_block(parts[1] if len(parts) == 2 else parts[1:], "c")])
