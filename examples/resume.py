"""Stop a solve early, then go on from its journal without paying for any run twice."""

import tempfile
from pathlib import Path

import tank

import dfo_sqp

with tempfile.TemporaryDirectory() as folder:
    journal = Path(folder, "tank.jsonl")
    for budget in (15, 200):
        print(dfo_sqp.minimize(tank.simulate, **tank.PROBLEM, maxfev=budget, journal=journal))
    runs = dfo_sqp.read_journal(journal)
    print(f"The journal holds {len(runs.x)} runs, at {len(set(map(tuple, runs.x)))} points.")
