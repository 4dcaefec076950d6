"""`dfo-sqp init`: a small project that works as it is."""

import json
import shutil
import sys
from argparse import Namespace
from pathlib import Path

from ..evaluation.terminal import quoted
from ..views.labels import printable
from . import exits
from .nomad import converted

_PROBLEM = """\
# The lightest steel beam that is strong and stiff enough.

[simulator]
command = [PYTHON, "beam.py", "beam.in"]
templates = ["beam.in"]  # {{width}} and {{height}} are filled in, in a fresh folder for each run
timeout = 30             # seconds

[variables]
width = { start = 40, min = 10, max = 100 }
height = { start = 80, min = 10, max = 200 }

[outputs]
mass = { goal = "minimize" }  # or "maximize"
stress = { max = 160 }        # or min, both, or equals
deflection = { max = 4 }

[solver]
tol = "0.1%"  # stop this near the least mass; remove it to go on to the noise floor
"""
_TEMPLATE = "width {{width}}\nheight {{height}}\n"
_SIMULATOR = '''\
"""A stand-in for your simulator: it reads an input file, and prints five digits."""

import sys

with open(sys.argv[1]) as file:
    size = {name: float(value) for name, value in map(str.split, file)}
length, load, modulus, density = 1000.0, 5000.0, 210e3, 7.85e-6  # in mm, N and kg
inertia = size["width"] * size["height"] ** 3 / 12

print(f"mass = {density * length * size['width'] * size['height']:.5g} kg")
print(f"stress = {load * length * size['height'] / (2 * inertia):.5g} MPa")
print(f"deflection = {load * length**3 / (3 * modulus * inertia):.5g} mm")
'''


def init(options: Namespace) -> int:
    """Write the project, unless that would overwrite anything."""
    folder = Path(options.folder)
    if options.from_nomad:
        return _from_nomad(Path(options.from_nomad), folder)
    python = "python3" if sys.platform != "win32" and shutil.which("python3") else sys.executable
    files = {
        "problem.toml": _PROBLEM.replace("PYTHON", json.dumps(python, ensure_ascii=False)),
        "beam.in": _TEMPLATE,
        "beam.py": _SIMULATOR,
    }
    for name in files:
        if (folder / name).exists():
            raise exits.BadInput(f"{folder / name} exists. Name a new folder: dfo-sqp init FOLDER")
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    problem = quoted(folder / "problem.toml")
    steps = "".join(f"\n  dfo-sqp {command} {problem}" for command in ("check", "run", "report"))
    print(printable(f"Wrote {', '.join(files)} in {folder}. Next:{steps}"))
    return exits.DONE


def _from_nomad(parameters: Path, folder: Path) -> int:
    target = folder / "problem.toml"
    if target.exists():
        raise exits.BadInput(f"{target} exists. Move it away, or name another folder.")
    text, left_out = converted(parameters, folder)
    folder.mkdir(parents=True, exist_ok=True)
    target.write_text(text, encoding="utf-8")
    for setting in left_out:
        print(printable(f"Not carried over: {setting}"))
    print(printable(f"Wrote {target}. Next:\n  dfo-sqp check {quoted(target)}"))
    return exits.DONE
