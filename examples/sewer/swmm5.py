"""SWMM's own command line, for the engine that is installed from PyPI: input, then report."""

import sys

from swmm.toolkit.solver import swmm_run

swmm_run(sys.argv[1], sys.argv[2], "results.out")
