"""Formulas in a problem file: arithmetic and the usual functions, on numbers and on columns."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from noise_estimation.types import Array

from ..problem.spelling import unknown

MOST_CHARACTERS, MOST_DEPTH = 2000, 100
KNOWN = {"pi": np.pi, "e": np.e}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive,
}  # fmt: skip
_OF_ONE: dict[str, Any] = {
    "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "ln": np.log, "log10": np.log10,
    "log2": np.log2, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin,
    "acos": np.arccos, "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "floor": np.floor, "ceil": np.ceil, "radians": np.radians, "degrees": np.degrees,
    "sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max,
}  # fmt: skip
_OF_TWO: dict[str, Any] = {"atan2": np.arctan2, "pow": np.power}
_OF_MANY: dict[str, Any] = {"min": np.minimum, "max": np.maximum, "hypot": np.hypot}
# Engineers call a variable lambda or yield. Python would not parse that.
_KEYWORD, _SUFFIX = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b"), "__name"


class Formula:
    """Checked when made, so that `value` can only be a number, NaN or inf. Nothing is executed."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text = text
        self.names: set[str] = set()
        if len(text) > MOST_CHARACTERS:
            raise ValueError(f"is over {MOST_CHARACTERS} characters. Split it into several.")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                source = " ".join(_KEYWORD.sub(rf"\1{_SUFFIX}", text).split())
                self._tree = ast.parse(source.replace("#", "$"), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(
                f"is not a formula: {text[:80]!r}. Write it as in 2 * pi * (r - 1)**2, with "
                "no more "
                f"than {MOST_DEPTH} levels."
            ) from None
        # Python reads some letters as others, such as a micro sign as a mu.
        self._spelling = {_as_parsed(name): name for name in names}
        self._check(self._tree, 0)

    def value(self, values: Mapping[str, Any]) -> Any:
        """A float, or an array if a column goes in whole."""
        with np.errstate(all="ignore"):
            try:
                found = self._value(self._tree, values)
            except ValueError:  # columns of unequal length
                return np.nan
        return found if np.ndim(found) else float(found)

    def gives_rows(self, columns: set[str]) -> bool:
        """Whether it has a value for each row, if these names do."""
        return bool(
            np.ndim(
                self.value({name: np.ones(2) if name in columns else 1.0 for name in self.names})
            )
        )

    def linear_terms(self, terms_of: Callable[[str], Array | None], size: int) -> Array | None:
        """Its coefficients and then its constant, from those of each name; None if not linear."""

        def terms(node: ast.expr) -> Array | None:
            if isinstance(node, ast.Name) and (name := self._name(node)) in self.names:
                return terms_of(name)
            parts = [part for child in _operands(node) if (part := terms(child)) is not None]
            if len(parts) < len(_operands(node)):
                return None
            varying = [part[:-1].any() for part in parts]
            if not any(varying):
                numbers = [part[-1] for part in parts]
                return np.append(
                    np.zeros(size), _applied(node, numbers) if parts else self._value(node, {})
                )
            kind = type(getattr(node, "op", None))
            if kind in (ast.Add, ast.Sub, ast.USub, ast.UAdd):
                return np.asarray(_applied(node, parts))
            if (kind is ast.Mult and not all(varying)) or (kind is ast.Div and not varying[1]):
                factors = [
                    part if own else part[-1] for part, own in zip(parts, varying, strict=True)
                ]
                return np.asarray(_applied(node, factors))
            return None

        with np.errstate(all="ignore"):
            return terms(self._tree)

    def _name(self, node: ast.Name) -> str:
        name = node.id.removesuffix(_SUFFIX)
        return self._spelling.get(name, name)

    def _value(self, node: ast.expr, values: Mapping[str, Any]) -> Any:
        if isinstance(node, ast.Constant):
            return np.float64(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            name = self._name(node)
            return np.asarray(values[name] if name in self.names else KNOWN[name], float)
        return _applied(node, [self._value(child, values) for child in _operands(node)])

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise ValueError(f"has more than {MOST_DEPTH} levels or terms. Split it into several.")
        if isinstance(node, ast.Name):
            if (name := self._name(node)) in self._spelling.values():
                self.names.add(name)
            elif name not in KNOWN:
                raise ValueError(
                    f"has an {unknown('name', name, [*self._spelling.values(), *KNOWN])}"
                )
        elif isinstance(node, ast.Constant) and type(node.value) in (int, float):
            if not abs(node.value) < 1e308:  # type: ignore[arg-type]
                raise ValueError("holds a number that is too large. The limit is 1e308.")
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            if _function(node.func.id, len(node.args)) is None:
                functions = [*_OF_ONE, *_OF_TWO, "hypot"]
                if node.func.id in functions:
                    raise ValueError(f"gives {node.func.id} the wrong number of arguments.")
                raise ValueError(f"has an {unknown('function', node.func.id, functions)}")
        elif type(getattr(node, "op", None)) not in _OPERATORS:
            power = isinstance(getattr(node, "op", None), ast.BitXor)
            raise ValueError(
                "has a ^. Write a power as **." if power
                else "may hold only numbers, names, + - * / ** % and functions such as sqrt."
            )  # fmt: skip
        for child in _operands(node):
            self._check(child, depth + 1)
        if not (depth or self.names or np.isfinite(self.value({}))):
            raise ValueError("is too large or undefined: it has no finite value.")


def in_order(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    """The same, each after those that it uses."""
    graph = {name: sorted(formula.names & formulas.keys()) for name, formula in formulas.items()}
    try:
        return {name: formulas[name] for name in TopologicalSorter(graph).static_order()}
    except CycleError as error:
        circle = " -> ".join(error.args[1][:12])
        raise ValueError(
            f"{error.args[1][0]} is defined by itself: {circle}. Break the circle."
        ) from None


def _as_parsed(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp):
        return [node.left, node.right]
    return [node.operand] if isinstance(node, ast.UnaryOp) else list(getattr(node, "args", ()))


def _function(name: str, count: int) -> Any:
    if count == 1:
        return _OF_ONE.get(name)
    if count > 1 and name in _OF_MANY:
        return lambda *values: reduce(_OF_MANY[name], values)
    return _OF_TWO.get(name) if count == 2 else None


def _applied(node: Any, operands: list[Any]) -> Any:
    if isinstance(node, ast.Call):
        return _function(node.func.id, len(operands))(*operands)  # type: ignore[attr-defined]
    return _OPERATORS[type(node.op)](*operands)
