"""Checks on what a program is given: its constants, its files, and their placeholders."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..problem.spelling import unknown
from .formulas import Formula, in_order
from .readout import formula
from .templates import unfilled
from .text import decode

# A larger file is not searched for placeholders.
_LARGEST_SEARCHED = 10**6


def sorted_constants(
    given: Mapping[str, float | str], variables: list[str]
) -> tuple[dict[str, float], dict[str, Formula]]:
    """The numbers, and the formulas in an order in which they can be worked out."""
    numbers, formulas = {}, {}
    for name, value in given.items():
        if name in variables:
            raise ValueError(f"constants.{name} is a variable too. Rename one.")
        if isinstance(value, str):
            formulas[name] = formula(value, [*variables, *given], f"constants.{name}")
        elif (
            isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308
        ):
            raise ValueError(f"constants.{name} must be a finite number, or a formula in quotes.")
        else:
            numbers[name] = value
    try:
        return numbers, in_order(formulas)
    except ValueError as error:
        raise ValueError(f"constants.{error}") from None


def located(path: str | os.PathLike[str], folder: Path, key: str) -> tuple[Path, Path]:
    """Where an input is, and its name in the run's folder."""
    given = Path(path)
    if not (folder / given).exists():
        given = Path(os.fspath(path).replace("\\", "/"))
    source = folder / given
    if not source.exists() or (key == "templates" and source.is_dir()):
        nearby = [entry.name for entry in source.parent.glob("*") if entry.is_file()][:30]
        raise ValueError(f"{key}: in {source.parent}, {unknown('file', given.name, nearby)}")
    if folder.is_relative_to(source.resolve()):
        raise ValueError(f"{key}: {given} holds the problem itself. List the files needed.")
    outside = given.is_absolute() or ".." in given.parts
    return source, Path(given.name) if outside else given


def with_sources(names: set[str], constants: Mapping[str, Formula]) -> set[str]:
    """These names, and all that the constants among them are made of."""
    for name, one in reversed(list(constants.items())):
        names = names | one.names if name in names else names
    return names


def never_used(variable: str, texts: Iterable[str]) -> ValueError:
    left = [one for text in texts for one in unfilled(text, [variable]) if variable in one]
    return ValueError(
        f"templates: the variable {variable!r} is never used"
        + (f", since {left[0]} is left unfilled" if left else "")
        + f". Put {{{{{variable}}}}} in a template or in the command, or remove the variable."
    )


def left_unfilled(texts: Mapping[str, str], copied: Iterable[Path], names: list[str]) -> list[str]:
    """What looks like a placeholder and is none, in the filled `texts` or in the `copied` files."""
    doubts = [
        f"{where}: {one} is left unfilled. Write {{{{name}}}} or "
        f"{{{{name:12.5E}}}}, and put a formula under [constants]"
        for where, text in texts.items()
        for one in unfilled(text, names)
    ]
    for path in copied:
        if path.is_file() and path.stat().st_size < _LARGEST_SEARCHED:
            text = decode(path.read_bytes())
            doubts += [
                f"{path.name}: {{{{{name}}}}} is left unfilled. List the file under templates"
                for name in names
                if f"{{{{{name}}}}}" in text or f"{{{{{name}:" in text
            ]
    return doubts
