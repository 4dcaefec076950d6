"""Decode text as editors and simulators really write it."""

import codecs
from collections.abc import Iterator
from pathlib import Path

_CHUNK = 1 << 20
_OVERLAP = 4096
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


_FALLBACK = "dfo-sqp-latin-1"
codecs.register_error(_FALLBACK, _as_latin_1)


def encoding_of(start: bytes) -> str:
    """The encoding by its mark, or by the zero bytes of unmarked UTF-16; else UTF-8."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    start = start[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(odd - even) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode(data: bytes) -> str:
    """Text with plain line ends. Bytes that are not UTF-8 are read as Latin-1."""
    return data.decode(encoding_of(data), _FALLBACK).replace("\r\n", "\n").replace("\r", "\n")


def pieces(path: Path) -> Iterator[str]:
    """A file's text in pieces of bounded size that end at line ends, where there are any."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4096))
    with path.open(encoding=encoding, errors=_FALLBACK) as file:
        rest = ""
        while chunk := file.read(_CHUNK):
            whole, end, rest = (rest + chunk).rpartition("\n")
            if end:
                yield whole + end
            if len(rest) > _CHUNK:
                # What is cut here comes again, whole, and a later match wins.
                yield rest
                rest = "_" + rest[-_OVERLAP:]
        yield rest


def tail(path: Path, size: int) -> str:
    """The last `size` characters of a file."""
    with path.open("rb") as file:
        start = file.read(4096)
        if encoding_of(start) == "utf-8":
            file.seek(max(path.stat().st_size - 4 * size, 0))
            return file.read().decode("utf-8", _FALLBACK).replace("\r\n", "\n")[-size:]
    text = ""
    for piece in pieces(path):
        text = (text + piece)[-size:]
    return text
