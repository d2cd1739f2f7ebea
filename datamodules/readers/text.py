"""What the text formats share: decoding, and turning lines into numbers."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from isi_lightning.errors import InputError, warn

# A block of lines holds about this many characters.
BLOCK_CHARACTERS = 4_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def lines(path: Path) -> Iterator[tuple[int, str]]:
    """Numbered lines, decoded and unzipped. Each ends with a newline, unless the file does not."""
    with path.open("rb") as raw:
        zipped = raw.read(2) == b"\x1f\x8b"
    opener: Any = gzip.open if zipped else open
    number = 0
    try:
        with (
            opener(path, "rb") as stream,
            io.TextIOWrapper(stream, _encoding(stream, path), errors="replace") as text,
        ):
            for number, line in enumerate(text, 1):
                yield number, line
    except (EOFError, zlib.error):
        warn(f"{path} is cut off; its first {number} lines are used")


def _encoding(stream: IO[bytes], path: Path) -> str:
    head = stream.read1(65536)  # type: ignore[attr-defined]
    stream.seek(0)
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head[:512]:
        for encoding in ("utf-16-le", "utf-16-be"):
            start = head[:512].decode(encoding, errors="replace")
            if "\0" not in start and sum(map(str.isascii, start)) > 0.8 * len(start):
                return encoding
        raise InputError(
            f"{path} is not text, nor in a known format (.npy, .npz, or one that mdtraj reads)"
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # only the names of columns can be affected
    return "utf-8-sig"


class Block:
    """Lines of numbers gathered for parsing in one go."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.numbers: list[int] = []
        self.lines: list[str] = []
        self._characters = 0

    def add(self, number: int, line: str) -> bool:
        """Add a line, and say whether the block is full."""
        self.numbers.append(number)
        self.lines.append(line)
        self._characters += len(line)
        return self._characters > BLOCK_CHARACTERS

    def drain(self) -> tuple[list[int], list[str]]:
        drained = self.numbers, self.lines
        self.numbers, self.lines, self._characters = [], [], 0
        return drained

    def parse(self, width: int) -> np.ndarray:
        """Empty the block, whose fields are separated by white space."""
        numbers, lines = self.drain()
        if (values := parse_quickly(lines, width)) is not None:
            return values
        return parse_cells(self.path, numbers, [line.split() for line in lines], width)


def parse_quickly(lines: list[str], width: int, delimiter: str | None = None) -> np.ndarray | None:
    """``None`` unless every line is plain numbers."""
    if not lines:
        return np.zeros((0, width))
    try:
        values = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), width) else None


def parse_cells(path: Path, numbers: list[int], rows: list[list[str]], width: int) -> np.ndarray:
    """A cell that is no number becomes NaN, which is refused only if its column is used."""
    for number, row in zip(numbers, rows, strict=True):
        if len(row) != width:
            raise InputError(
                f"{path}, line {number}: {len(row)} values, where {width} are expected"
            )
    cells = (to_number(cell) for row in rows for cell in row)
    return np.array([np.nan if cell is None else cell for cell in cells]).reshape(-1, width)


def to_number(cell: str) -> float | None:
    if "_" in cell:  # Python would read 1_0 as 10
        return None
    for text in (cell, cell.replace("−", "-").replace("D", "e").replace("d", "e")):
        try:
            return float(text)
        except ValueError:
            pass
    return None


def check_names(path: Path, names: list[str]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{path} has two columns named {twice!r}")
    return tuple(names)


def warn_unterminated(path: Path, number: int) -> None:
    warn(f"{path}, line {number}: the line is unfinished, and is dropped")
