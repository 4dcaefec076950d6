"""What a journal can know of a simulator, to tell it from another."""

import dataclasses
import hashlib
import inspect
import os
from collections.abc import Mapping
from enum import Enum
from functools import partial
from math import inf
from numbers import Number, Real
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np

from .evaluation.journal import CODE
from .evaluation.logbook import Rules
from .evaluation.simulator import PlainSimulator, Simulator
from .external.program import ExternalProgram

_DEEPEST = 12


def about(simulator: Simulator | PlainSimulator) -> dict[str, Any]:
    """A digest of its numbers, as the first journals have it, and one of each of its parts."""
    if program := _program(simulator):
        return program.identity()
    numbers = [
        np.asarray(value, float).tobytes()
        for value in _arguments(simulator).values()
        if isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "iuf")
    ]
    digest = hashlib.sha256(b"|".join(numbers)).hexdigest() if numbers else None
    return {"simulator": digest, "parts": _parts(simulator)}


def rules(simulator: Simulator | PlainSimulator, timeout: float | None) -> Rules:
    """How this simulator's runs on record are to be taken."""
    program = _program(simulator)
    seconds = min(timeout or inf, (program and program.timeout) or inf)
    return Rules(seconds, program.parts if program else partial(_parts, simulator))


def _program(simulator: Simulator | PlainSimulator) -> ExternalProgram | None:
    program = getattr(simulator.fun, "__self__", simulator.fun)
    return program if isinstance(program, ExternalProgram) else None


def _arguments(simulator: Simulator | PlainSimulator) -> dict[str, Any]:
    named = {f"args[{index}]": value for index, value in enumerate(simulator.args)}
    for source in simulator.sources if isinstance(simulator, Simulator) else ():
        named |= {
            f"args[{index}] of {source.name}": value for index, value in enumerate(source.args)
        }
    return named


def _parts(simulator: Simulator | PlainSimulator) -> dict[str, str]:
    parts, fun = _arguments(simulator), simulator.fun
    if isinstance(fun, partial):
        parts["the arguments of partial"], fun = (fun.args, fun.keywords), fun.func
    code = getattr(inspect.unwrap(fun), "__code__", None) or getattr(
        type(fun).__call__, "__code__", None
    )
    cells = [
        cell.cell_contents for cell in getattr(fun, "__closure__", None) or () if _filled(cell)
    ]
    named = [getattr(fun, "__globals__", {}).get(name) for name in getattr(code, "co_names", ())]
    constants = [one for one in (*cells, *named) if isinstance(one, float | tuple | np.ndarray)]
    parts[CODE] = code, getattr(fun, "__defaults__", None), constants
    return {name: _digest(value, _DEEPEST).hex() for name, value in parts.items()}


def _filled(cell: Any) -> bool:
    try:
        _ = cell.cell_contents
    except ValueError:
        return False
    return True


def _digest(value: Any, depth: int) -> bytes:
    """Of data, all of it; of any other object, whose state may be a cache or a handle, its type."""
    inner: Any = ()
    own: Any = type(value).__qualname__
    if isinstance(value, Real):
        own = float(value)
    elif value is None or isinstance(value, str | bytes | Number | Enum | os.PathLike):
        own = str(value)
    elif isinstance(value, list | tuple):
        own, inner = "list", value
    elif isinstance(value, Mapping | set | frozenset):
        entries = value.items() if isinstance(value, Mapping) else value
        own = sorted(_digest(entry, depth - 1) for entry in entries) if depth else own
    elif isinstance(value, CodeType):
        inner = value.co_code, value.co_consts, value.co_names
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        inner = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    elif isinstance(value, SimpleNamespace):
        inner = [vars(value)]
    elif inspect.isroutine(value):
        own = getattr(value, "__qualname__", own)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        own = array.shape, array.dtype.hasobject or hashlib.sha256(array.tobytes()).digest()
        inner = array.ravel().tolist() if array.dtype.hasobject else ()
    parts = b"".join(_digest(entry, depth - 1) for entry in inner) if depth else b""
    return hashlib.sha256(ascii(own).encode() + parts).digest()[:16]
