"""Parse the command line. The commands load only afterwards, so that `--help` is quick."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from math import inf
from typing import Any

from .. import __version__
from ..views.labels import printable
from . import exits
from .accuracy import tol_and_rtol

_EXIT_CODES = "exit codes: 0 done or converged, 1 not converged, 2 bad input, 130 interrupted"


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds above 0")


def _share(text: str) -> float:
    with suppress(ValueError):
        if 0 < (share := float(text[:-1]) / 100 if text.endswith("%") else float(text)) < 1:
            return share
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a share between 0 and 1, such as 0.99 or 99%"
    )


def _accuracy(text: str) -> tuple[float | None, float | None]:
    try:
        return tol_and_rtol(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class _Parser(argparse.ArgumentParser):
    def _get_option_tuples(self, option_string: str) -> Any:
        """An abbreviation keeps meaning the first flag that it fitted, as more are added."""
        shared = option_string.partition("=")[0] in ("--s", "--t") or option_string[:3] == "--m"
        return super()._get_option_tuples(option_string)[: 1 if shared else None]


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dfo-sqp",
        description="Optimize a noisy simulator under constraints, from its outputs alone.",
        epilog=_EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"dfo-sqp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def add(name: str, module: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)
        command.set_defaults(module=module)
        return command

    init = add("init", "starter", "write a small working project")
    init.add_argument("folder", nargs="?", default=".", help="where (default: here)")
    init.add_argument(
        "--from-nomad", metavar="FILE", help="write problem.toml from NOMAD's parameters"
    )
    check = add("check", "check", "do one run, and show what was read")
    run = add("run", "solve", "optimize or fit; the same command resumes")
    scan = add("scan", "studies", "run many designs, and rank the variables by their effects")
    tolerance = add("tolerance", "studies", "find the share of builds that meet every limit")
    noise = add("noise", "probes", "measure the noise in each output")
    gradient = add("gradient", "probes", "measure the sensitivities, with error bounds")
    ask = add("ask", "by_hand", "write out the runs that are wanted, to be made elsewhere")
    tell = add("tell", "by_hand", "take in runs that were made elsewhere")
    for command in (check, run, scan, tolerance, noise, gradient, ask, tell):
        command.add_argument("problem", help="the problem file (TOML)")
    for command in (run, scan, tolerance, noise, gradient):
        command.add_argument("-j", "--jobs", type=_count, help="runs at a time (default: 1)")
        command.add_argument(
            "--scheduler", metavar="ADDRESS", help="run on a Dask cluster; or its scheduler file"
        )
        command.add_argument("--json", action="store_true", help="print one JSON object")
    for command in (run, ask):
        command.add_argument(
            "--max-runs", type=_count, help="limit on runs, those on record included"
        )
        command.add_argument(
            "--batch", type=_count, help="fill this many places with runs, to end sooner"
        )
        command.add_argument(
            "--starts", type=_count, help="descend from this many starts (default: 1)"
        )
        command.add_argument(
            "--points", type=_count, help="designs on a front of two goals (default: 10)"
        )
        command.add_argument(
            "--yield",
            type=_share,
            metavar="SHARE",
            help="builds that must meet every limit, as 0.99",
        )
    run.add_argument("--max-time", type=_seconds, metavar="SECONDS", help="start no run after this")
    for command in (run, scan, tolerance, ask, tell):
        command.add_argument(
            "--reuse",
            action="append",
            metavar="FILE",
            help="use an earlier journal's runs, for free",
        )
        command.add_argument(
            "--trust", action="store_true", help="use the runs though the simulator was edited"
        )
    for command in (run, ask):
        command.add_argument(
            "--tol", type=_accuracy, help="the accuracy wanted in the goal: a number, or as 0.5%%"
        )
    ask.add_argument("--csv", metavar="FILE", help="write a table, and no folders")
    ask.add_argument("--json", action="store_true", help="print one JSON object")
    tell.add_argument("--from", dest="source", metavar="FILE", help="read this table, not folders")
    tell.add_argument(
        "--failed", type=_count, nargs="+", metavar="RUN", help="count these runs as failed"
    )
    scan.add_argument("--points", type=_count, help="how many (default: 10 (n + 1); 11 in a sweep)")
    source = scan.add_mutually_exclusive_group()
    source.add_argument("--vary", metavar="NAME", help="sweep this variable alone")
    source.add_argument("--from", dest="source", metavar="FILE", help="run the rows of this table")
    for command in (scan, ask, tell):
        command.add_argument(
            "--decimal", choices=(".", ","), default=".", metavar="MARK", help="the table's: . or ,"
        )
    for command in (scan, tolerance, noise, gradient):
        usual = "the start" if command in (noise, gradient) else "the answer, if there is one"
        command.add_argument(
            "--at", choices=("start", "answer"), help=f"the design (default: {usual})"
        )
    check.add_argument(
        "--at", choices=("start", "answer"), default="start", help="the design (default: the start)"
    )
    check.add_argument(
        "--set", action="append", metavar="NAME=VALUE", help="give a constant another value"
    )
    noise.add_argument("--table", action="store_true", help="print the difference tables too")
    gradient.add_argument(
        "--method", choices=("forward", "central", "richardson"), default="central"
    )
    report = add("report", "publish", "turn a journal into one HTML page")
    report.add_argument(
        "journal", nargs="?", help="a journal or its problem file (default: the one here)"
    )
    report.add_argument("-o", "--output", help="the page (default: beside the journal)")
    report.add_argument("--csv", metavar="FILE", help="write every run to this file too")
    trust = add("trust", "publish", "let a journal's runs stand though the simulator was edited")
    trust.add_argument("journal", help="a journal or its problem file")
    return parser


def _terminate(*_: object) -> None:
    raise exits.Terminated


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    options = _parser().parse_args(arguments)
    # A scheduler's SIGTERM or a closed terminal must end the simulators, just as Ctrl-C does.
    for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _terminate)
    # Windows would write to a pipe or a file in a code page that lacks most symbols.
    encoding = "utf-8" if os.name == "nt" and "PYTHONIOENCODING" not in os.environ else None
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        command = getattr(import_module(f".{options.module}", __package__), options.command)
        return int(command(options))
    except KeyboardInterrupt:
        print("dfo-sqp: interrupted", file=sys.stderr)
        return exits.INTERRUPTED
    except (exits.BadInput, OSError) as error:
        print(f"dfo-sqp: {printable(str(error))}", file=sys.stderr)
        return exits.BAD_INPUT
