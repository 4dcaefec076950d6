"""Digests of a program's files, by which a journal knows that they have changed."""

import hashlib
import os
from pathlib import Path

# A larger file among a command's words is known by its size and its ends.
_DIGESTED_BYTES = 20_000_000


def of_contents(source: Path) -> bytes:
    digests = []
    for path in sorted(source.rglob("*")) if source.is_dir() else [source]:
        if path.is_file() and "__pycache__" not in path.parts:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").digest())
    return b"".join(digests)


def of_ends(path: Path) -> bytes:
    with path.open("rb") as file:
        digest = hashlib.sha256(file.read(_DIGESTED_BYTES))
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _DIGESTED_BYTES, min(size, _DIGESTED_BYTES)))
        digest.update(file.read() + b"%d" % size)
    return digest.digest()
