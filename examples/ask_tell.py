"""Ask and tell, with a new `Optimizer` for every step, as if the process had exited between."""

import tempfile
from pathlib import Path

import tank

import dfo_sqp

with tempfile.TemporaryDirectory() as folder:
    journal = Path(folder, "tank.jsonl")
    while True:
        with dfo_sqp.Optimizer(**tank.PROBLEM, journal=journal) as optimizer:
            if optimizer.done:
                break
            points = optimizer.ask()
        measured = [tank.simulate(point) for point in points]  # a job queue, or a laboratory
        with dfo_sqp.Optimizer(**tank.PROBLEM, journal=journal) as optimizer:
            optimizer.tell(measured)
    print(optimizer.result)
