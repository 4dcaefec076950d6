"""Reproduce the published figures: `python -m benchmarks [name ...]`."""

import argparse
import os
from importlib import import_module

# Times are for one core, as a solver gets beside its workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")

NAMES = (
    "posed",
    "whole",
    "designs",
    "fronts",
    "twins",
    "cutest",
    "rough",
    "stochastic",
    "fits",
    "valleys",
    "starts",
    "ablation",
    "timing",
    "real_noise",
    "averaging",
    "scale",
    "noise",
    "ladder",
    "derivatives",
    "hessians",
    "parallel",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}")
parser.add_argument("--reuse", action="store_true", help="keep the CUTEst cases already run")
options = parser.parse_args()
if not set(options.names) <= set(NAMES):
    parser.error(f"the names are {', '.join(NAMES)}")
for name in options.names or NAMES:
    print(f"\n== {name}\n", flush=True)
    if name == "cutest":
        import_module("benchmarks.cutest.report").main(options.reuse)
    elif name in ("posed", "whole"):
        report = import_module("benchmarks.posed.report")
        (report.whole if name == "whole" else report.continuous)()
    elif name in ("ablation", "rough"):
        import_module(f"benchmarks.{name}").main(options.reuse)
    else:
        import_module(f"benchmarks.{name}").main()
