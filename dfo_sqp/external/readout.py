"""All the outputs of a run: read from their files, or made from others by a formula."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..problem.exchange import Outcome
from ..problem.spelling import unknown
from .cells import plain
from .formulas import Formula, in_order
from .matches import Place
from .numbers import Unreadable
from .outputs import TAKES, Found, OutputReader

KEYS = ("pattern", "file", "column", "take", "formula", "after", "row", "rows", "default")
ANY_ROWS = "any"


class Readout:
    """`outputs` are names, or map each to None, a pattern, or a mapping with some of `KEYS`.

    `tables` are the outputs that have a value for each row.
    """

    def __init__(
        self,
        outputs: Sequence[str] | Mapping[str, Any],
        inputs: list[str],
        default: Path,
        positional: bool,
        comma: bool,
    ) -> None:
        given = outputs if isinstance(outputs, Mapping) else dict.fromkeys(outputs)
        self.specs = {
            name: dict(spec)
            if isinstance(spec, Mapping)
            else {}
            if spec is None
            else {"pattern": spec}
            for name, spec in given.items()
        }
        places: dict[Path, dict[str, Place]] = {}
        formulas = {}
        for name, spec in self.specs.items():
            where = f"outputs.{name}"
            for key in spec.keys() - set(KEYS):
                raise ValueError(f"{where}: {unknown('key', key, KEYS)}")
            if "formula" not in spec:
                file = inside_run(spec["file"], f"{where}.file") if "file" in spec else default
                places.setdefault(file, {})[name] = _place(spec, where)
                if spec.get("rows") == ANY_ROWS:  # it changes no value, so no journal needs it
                    del spec["rows"]
            elif len(spec) > 1:
                raise ValueError(
                    f"{where} has a formula, so it is read from nowhere. Remove the rest."
                )
            else:
                formulas[name] = formula(
                    spec["formula"], [*inputs, *self.specs], f"{where}.formula"
                )
                for twice in formulas[name].names & set(inputs) & self.specs.keys():
                    raise ValueError(
                        f"{where}.formula: {twice!r} is an output and an input. Rename one."
                    )
        try:
            self.formulas = in_order(formulas)
        except ValueError as error:
            raise ValueError(f"outputs.{error}") from None
        self.readers = {
            file: OutputReader(own, positional and file == default, comma)
            for file, own in places.items()
        }
        self.tables = {name for name, spec in self.specs.items() if spec.get("take") == "all"}
        for name, one in self.formulas.items():
            self.tables |= {name} if one.gives_rows(self.tables) else set()

    def read_against(self, name: str, axis: str | None, units: tuple[str, str]) -> None:
        """Have the column `axis` read too, where the table that an output comes from has one."""
        if name in self.formulas:
            for source in self.formulas[name].names & self.tables:
                self.read_against(source, axis, ("", units[1]))  # a formula may convert
        for file, reader in self.readers.items():
            if name in reader.places:
                own = {name: replace(reader.places[name], against=axis, units=units)}
                self.readers[file] = replace(reader, places={**reader.places, **own})

    def read(
        self, folder: Path, inputs: Mapping[str, Any], optional: Collection[str] = ()
    ) -> tuple[dict[str, Found], dict[str, str]]:
        """What could be read, and for each other output why not."""
        found: dict[str, Found] = {}
        faults: dict[str, str] = {}
        for file, reader in self.readers.items():
            if not (folder / file).is_file():
                faults |= dict.fromkeys(reader.places, f"the program wrote no {file}")
                continue
            for name, one in reader.read(folder / file, optional).items():
                if isinstance(one, Unreadable):
                    faults[name] = str(one)
                else:
                    found[name] = one
        return self._with_formulas(found, faults, inputs)

    def retaken(
        self, run: Outcome, specs: Mapping[str, Any], inputs: Mapping[str, Any]
    ) -> tuple[dict[str, Found], dict[str, str]]:
        """The same from a recorded run, whose outputs were read as `specs` say."""
        found: dict[str, Found] = {}
        faults = {}
        for name, spec in self.specs.items():
            value: Any = (run.outputs or {}).get(name)
            take = spec.get("take", "last")
            rows: Any = value if np.ndim(value) else (run.rows or {}).get(name, ())
            same = specs.get(name, spec).get("take", "last") == take
            if name in self.formulas and (name in specs or value is None):
                continue
            shape = (run.shapes or {}).get(name)
            count = shape["rows"] if shape else len(rows)
            if spec.get("rows", count) != count and specs.get(name, {}).get("rows") != spec["rows"]:
                faults[name] = f"table for {name!r} with {spec['rows']} rows"
            elif value is not None and same and bool(np.ndim(value)) <= (name in self.tables):
                found[name] = Found(
                    np.atleast_1d(value) if name in self.tables else value, "", "", rows
                )
            elif len(rows):
                found[name] = Found(TAKES[take](list(rows)), "", "", rows)
            else:
                faults[name] = f"value for {name!r}" + f" with take = {take!r}" * (not same)
            if name in found:
                against = (run.against or {}).get(name)
                found[name] = replace(found[name], shape=shape, against=against)
        return self._with_formulas(found, faults, inputs)

    def _with_formulas(
        self, found: dict[str, Found], faults: dict[str, str], inputs: Mapping[str, Any]
    ) -> tuple[dict[str, Found], dict[str, str]]:
        for name, made in self.formulas.items():
            values = {**inputs, **{key: one.value for key, one in found.items()}}
            if lacking := sorted(made.names - values.keys()):
                faults |= {} if name in found else {name: faults[lacking[0]]}
            elif np.isfinite(value := made.value(values)).all():
                axes = [found[key].against for key in sorted(made.names & self.tables)]
                against = next((one for one in axes if one is not None), None)
                found[name] = Found(
                    value, f"= {made.text}", against=against if np.ndim(value) else None
                )
            else:
                faults[name] = (
                    f"{name!r} has no finite value, or its columns differ in length: {made.text}"
                )
        return found, faults


def formula(text: Any, names: list[str], where: str) -> Formula:
    """A formula, or an error that says `where` it is wrong."""
    if not isinstance(text, str):
        raise ValueError(f"{where} must be text in quotes, not {text!r:.60}.")
    try:
        return Formula(text, names)
    except ValueError as error:
        raise ValueError(f"{where} {error}") from None


def inside_run(name: str, where: str) -> Path:
    """A path in the run's own folder."""
    path = Path(name)
    if path.anchor or ".." in path.parts or "\0" in name:
        raise ValueError(
            f"{where}: {name} is outside the run's own folder, so runs would read each other's "
            "results. Give a relative path."
        )
    return path


def _place(spec: dict[str, Any], where: str) -> Place:
    if (take := spec.get("take", "last")) not in TAKES:
        raise ValueError(f"{where}.take: {unknown('value', take, TAKES)}")
    column, row, rows, default = (spec.get(key) for key in ("column", "row", "rows", "default"))
    after = spec.get("after")
    wanted = {
        "column": (_is_text(column) or _is_count(column), "a name in quotes, or a number from 1"),
        "row": (_is_text(row) or type(row) in (int, float), "the row's label, in quotes"),
        "after": (_is_text(after), "the title above it, in quotes"),
        "rows": (_is_count(rows) or rows == ANY_ROWS, 'a whole number of 1 or more, or "any"'),
        "default": (_is_finite(default), "a finite number without quotes"),
    }
    for key, (good, words) in wanted.items():
        if spec.get(key) is not None and not good:
            raise ValueError(f"{where}.{key} must be {words}, not {spec[key]!r:.60}.")
    if default is not None and take == "all":
        raise ValueError(f'{where} has a default, which is one number. Take "max" or the like.')
    label = None if row is None else plain(str(row))
    place = Place(
        None, column, take, after, label, rows, None if default is None else float(default)
    )
    if "pattern" not in spec:
        return place
    if place.in_table:
        raise ValueError(f"{where} has a pattern and a {'column' if column else 'row'}. Keep one.")
    try:
        pattern = re.compile(spec["pattern"], re.MULTILINE)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"{where}.pattern is not a regular expression: {error}.") from None
    if pattern.groups != 1:
        raise ValueError(
            f"{where}.pattern needs exactly one group, around the number, as in "
            r"'drag\s+(\S+)'. Write other groups as (?:...)."
        )
    return replace(place, pattern=pattern)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(plain(value))


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def _is_finite(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308
