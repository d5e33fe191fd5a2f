"""Knowing a text file again after git, or a transfer, has changed its line ends."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

BLOCK_BYTES = 1 << 22


class Hashes(NamedTuple):
    """The SHA-256 of a file as it is, with Unix's line ends, and with Windows's."""

    actual: str
    lf: str
    crlf: str


def line_end_hashes(path: Path) -> Hashes | None:
    """None for anything but a text file."""
    if not _is_text(path):
        return None
    digests = [hashlib.sha256() for _ in Hashes._fields]
    for block in _blocks(path):
        unix = block.replace(b"\r\n", b"\n")
        for digest, data in zip(digests, (block, unix, unix.replace(b"\n", b"\r\n")), strict=True):
            digest.update(data)
    return Hashes(*(digest.hexdigest() for digest in digests))


def has_mixed_line_ends(path: Path) -> bool:
    """Once these are made alike, nothing can work out the hash that the file had."""
    if not _is_text(path) or not any(b"\r" in block for block in _blocks(path)):
        return False
    counts = [(block.count(b"\r\n"), block.count(b"\n")) for block in _blocks(path)]
    windows, every = map(sum, zip(*counts, strict=True))
    return 0 < windows < every


def _is_text(path: Path) -> bool:
    """By git's own rule."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return b"\0" not in stream.read(8000)


def _blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        while block := stream.read(BLOCK_BYTES):
            while block.endswith(b"\r") and (more := stream.read(1)):  # keep \r\n together
                block += more
            yield block
