"""Progress while a solve runs: a live view in a terminal, and plain lines anywhere else."""

import sys
import time
from datetime import timedelta
from math import isnan
from threading import Event, Thread
from typing import Any, Self, TextIO

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ..evaluation.driver import Driver
from ..sqp.core.gather import spare_places
from .labels import Labels, objective_of, printable

# Fewer workers than this have too little to gain from a fuller batch.
_FEWEST_WORKERS = 4
# Between iterations a line follows after so many runs, if they have taken so many seconds.
_SILENT_RUNS, _SILENT_SECONDS = 3, 1.0


class Progress:
    """Pass `show` each iterate. The runs between them are followed too."""

    def __init__(
        self,
        driver: Driver,
        labels: Labels | None = None,
        stream: TextIO | None = None,
        workers: int = 1,
    ) -> None:
        self._driver, self._labels = driver, labels or Labels.numbered(0, driver.problem.fit)
        self._workers, self._option = workers, "--batch " if labels else "batch="
        self._stream = stream or sys.stdout
        self._began, self._latest = time.monotonic(), None
        self._live, self._shown = None, (driver.nfev, self._began)  # the runs and time of a line
        self._ended, self._watcher = Event(), Thread(target=self._watch, daemon=True)
        console = Console(file=self._stream)
        if self._stream.isatty() and not (console.is_jupyter or console.is_dumb_terminal):
            self._live = Live(
                console=console, get_renderable=self._view, transient=True, redirect_stdout=False
            )

    def __enter__(self) -> Self:
        if self._live:
            self._live.start(refresh=True)
        else:
            self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()
        else:
            self._ended.set()
            self._watcher.join()

    def show(self, iterate: Any) -> None:
        self._latest = iterate
        if self._mostly_idle():
            hint = (
                f"Most of the {self._workers} workers are idle. With {self._option}{self._workers} "
                "they get runs that shorten the solve."
            )
            self._workers = 1
            if self._live:
                self._live.console.print(Text(hint))
            else:
                print(hint, file=self._stream)
        if self._live:
            return
        self._shown = self._driver.nfev, time.monotonic()
        print(
            f"iteration {iterate.nit:3}  runs {iterate.nfev:5}/{self._driver.settings.maxfev}  "
            f"{printable(self._labels.outputs[0])} {self._objective(iterate)}  "
            f"violation {iterate.maxcv:.1e}  failed {iterate.nfail}  {self._elapsed()}"
            + (f"  {left}" if (left := self._left(iterate)) else ""),
            file=self._stream,
            flush=True,
        )

    def _watch(self) -> None:
        """An iteration may take many runs, and a slow simulator must not look stuck."""
        while not self._ended.wait(_SILENT_SECONDS / 4):
            driver, (runs, when) = self._driver, self._shown
            if driver.nfev >= runs + _SILENT_RUNS and time.monotonic() >= when + _SILENT_SECONDS:
                self._shown = driver.nfev, time.monotonic()
                counts = f"runs {driver.nfev:5}/{driver.settings.maxfev}"
                print(f"{'':15}{counts}  {self._elapsed()}", file=self._stream, flush=True)

    def _mostly_idle(self) -> bool:
        workers, rounds = self._workers, self._driver.rounds
        if workers < max(_FEWEST_WORKERS, 2 * self._driver.settings.batch):
            return False
        places = sum(runs + spare_places(runs, workers) for runs in rounds)
        return len(rounds) > 2 and 2 * sum(rounds) < places

    def _view(self) -> Table:
        driver, latest = self._driver, self._latest
        runs = Table.grid(padding=(0, 1))
        budget = driver.settings.maxfev
        runs.add_row(ProgressBar(budget, driver.nfev, width=30), f"{driver.nfev} of {budget}")
        view = Table.grid(padding=(0, 2))
        view.add_row("runs", runs)
        if latest is not None:
            view.add_row("iteration", str(latest.nit))
            view.add_row(Text(printable(self._labels.outputs[0])), self._objective(latest))
            view.add_row("violation", f"{latest.maxcv:.1e}")
            if left := self._left(latest):
                view.add_row("", left)
        view.add_row("failed", str(len(driver.failures)))
        view.add_row("elapsed", self._elapsed())
        return view

    def _objective(self, iterate: Any) -> str:
        value, _, noise = objective_of(iterate)
        return f"{self._labels.sign * value:.8g} (noise {noise:.1e})"

    def _left(self, iterate: Any) -> str:
        """What may still be gained, so that a user can stop early."""
        excess = iterate.get("excess", float("nan"))
        words = "" if isnan(excess) else f"within {excess:.2g} of the best nearby"
        averaging = self._driver.solver.tracker.remark
        return f"averaging: {words or 'too soon to judge'}" if averaging else words

    def _elapsed(self) -> str:
        return str(timedelta(seconds=round(time.monotonic() - self._began)))
