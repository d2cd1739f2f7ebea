"""Working out a plain table's delimiter, decimal mark and header from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress, islice, zip_longest
from pathlib import Path

from isi_lightning.datamodules.readers.text import to_number
from isi_lightning.errors import InputError

_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")


@dataclass
class Dialect:
    """How a table is written.

    Attributes:
        delimiter: ``None`` for white space.
        first: the number of lines before the data.
        words: the columns that hold words, and no digits.
    """

    delimiter: str | None
    decimal_comma: bool = False
    width: int = 0
    first: int = 0
    header: list[str] | None = None
    words: tuple[int, ...] = ()

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        try:
            cells = csv.reader(
                [line.strip("\n ")], delimiter=self.delimiter or " ", skipinitialspace=True
            )
            return [cell.strip() for cell in next(cells)]
        except csv.Error:
            return [line]

    def trimmed(self, line: str) -> list[str]:
        """The cells, without the empty ones that spreadsheets add at the end."""
        cells = self.split(line)
        while cells and not cells[-1]:
            cells.pop()
        return cells


def is_blank(line: str) -> bool:
    return not line.strip(' \t\n,;|"\xa0\x1a\ufeff')


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%")) and not _SPREADSHEET_ERROR.match(line)


def sniff(path: Path, head: list[tuple[int, str]]) -> Dialect:
    """``head`` is the file's first numbered lines, blank ones left out."""
    body = [line for _, line in head if not is_comment(line)]
    # Commas come last: they may be decimal marks. One line of several may be a title or cut off.
    dialect = next(
        (d for d in map(Dialect, ("\t", ";", "|", None, ",")) if _fits(d, body)), Dialect(None)
    )
    rows = [dialect.trimmed(line) for _, line in head]
    data = [i for i, row in enumerate(rows) if _has_number(row) and not is_comment(head[i][1])]
    if not data:
        raise InputError(f"{path} has no rows of numbers")
    usual = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    numeric = [
        sum(_is_number(rows[i][j]) for i in data if j < len(rows[i])) > len(data) / 2
        for j in range(usual)
    ]

    def is_data(row: list[str]) -> bool:
        cells = list(compress(row, numeric))
        is_title = len(row) < usual and not all(map(_is_number, filter(None, row)))
        return not is_title and _has_number(cells)

    dialect.first = next((i for i in data if is_data(rows[i])), data[0])
    # A title may hold numbers, but then a line of names follows before any row of numbers alone.
    for i in range(dialect.first, min(dialect.first + 20, data[-1])):
        if len(rows[i]) >= usual and all(map(_is_number, compress(rows[i], numeric))):
            break
        if len(rows[i]) >= usual and not _has_number(rows[i]) and not is_comment(head[i][1]):
            dialect.first = next(later for later in data if later > i)
            break
    if _is_numbered_header(rows[dialect.first], rows[dialect.first + 1 :]):
        dialect.first += 1
        dialect.header = [cell and f"x{cell}" for cell in rows[dialect.first - 1]]
    else:
        dialect.header = _header(path, dialect, head[: dialect.first], usual)
    dialect.width = len(dialect.header) if dialect.header else usual
    if dialect.header and dialect.delimiter == "," and dialect.width < usual:
        raise InputError(_too_few_names(path, head[dialect.first][0], dialect.width, usual))
    body_rows = [rows[i] for i in data if i >= dialect.first]
    dialect.decimal_comma = _has_decimal_commas(path, body_rows)
    columns = islice(zip_longest(*body_rows, fillvalue=""), dialect.width)
    dialect.words = tuple(i for i, cells in enumerate(columns) if _are_words(cells))
    return dialect


def _is_number(cell: str) -> bool:
    return to_number(cell) is not None or bool(_DECIMAL_COMMA.fullmatch(cell))


def _has_number(cells: list[str]) -> bool:
    return any(map(_is_number, cells))


def _are_words(cells: tuple[str, ...]) -> bool:
    joined = "".join(cells)
    return bool(joined) and not re.search(r"\d", joined) and not any(map(_is_number, cells))


def _fits(dialect: Dialect, body: list[str]) -> bool:
    rows = [dialect.split(line) for line in body[-50:]]
    rows = [row for row in rows if any(character.isdigit() for character in "".join(row))]
    if dialect.delimiter is None:
        # "1, 2" and "a b,1.5,2" split at spaces too, but not into numbers.
        fitting = [r for r in rows if all(_is_number(cell) or "," not in cell for cell in r)]
        fitting = [row for row in fitting if len(row) > 1 and _has_number(row)]
    elif dialect.delimiter == "\t":
        # Tabs also pad columns, and mix with spaces.
        fitting = [r for r in rows if len(r) > 1 and _has_number(r) and not _is_padded(r)]
    else:
        fitting = [row for row in rows if len(row) > 1 and _has_number(row)]
    return len(fitting) > len(rows) / 2


def _is_padded(cells: list[str]) -> bool:
    return any(len(words := cell.split()) > 1 and all(map(_is_number, words)) for cell in cells)


def _is_numbered_header(row: list[str], below: list[list[str]]) -> bool:
    """pandas names unnamed columns 0, 1, 2, …."""
    cells = row[1:] if row[:1] == [""] else row
    if cells != [str(i) for i in range(len(cells))] or not below:
        return False
    is_whole = [cell.lstrip("-").isdigit() for other in below[:5] for cell in other[-len(cells) :]]
    return row[0] == "" or not any(is_whole)


def _header(
    path: Path, dialect: Dialect, above: list[tuple[int, str]], width: int
) -> list[str] | None:
    plain = [(number, dialect.trimmed(line)) for number, line in above if not is_comment(line)]
    fitting = [cells for _, cells in plain if len(cells) >= width]
    if len(fitting) > 1 and width > 1 and _are_units(fitting[-1]):
        return fitting[-2]
    if plain and len(plain[-1][1]) >= width:
        if dialect.delimiter is None and len(plain[-1][1]) > width:
            raise InputError(
                f"{path}, line {plain[-1][0]}: {len(plain[-1][1])} names stand above {width} "
                "columns. Quote names that hold spaces, or begin a title with #"
            )
        return plain[-1][1]
    if above and is_comment(above[-1][1]):
        # numpy.savetxt and OpenMM write the header as a comment.
        comment = above[-1][1].lstrip("#% ")
        for cells in (dialect.trimmed(comment), comment.replace(",", " ").split()):
            if len(cells) == width and not _has_number(cells):
                return cells
    if plain and len(plain[-1][1]) > 1 and dialect.delimiter:
        raise InputError(_too_few_names(path, plain[-1][0], len(plain[-1][1]), width))
    if plain and dialect.delimiter == "," and width == 2:
        # One name above "0,25" may head one column with decimal commas.
        raise InputError(_too_few_names(path, plain[-1][0], 1, width))
    return None


def _are_units(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[(\[].*[)\]]|-?|[fpnuµm]?s|nm|deg|rad", cell) for cell in cells)


def _too_few_names(path: Path, line: int, names: int, width: int) -> str:
    return (
        f"{path}, line {line}: the header names {names} of {width} columns. Name them all, begin "
        "a title with #, and write decimal points if commas separate the columns"
    )


def _has_decimal_commas(path: Path, rows: list[list[str]]) -> bool:
    cells = [cell for row in rows for cell in row]
    commas = [cell for cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    if not commas:
        return False
    points = [cell for cell in cells if "." in cell and to_number(cell) is not None]
    if points or all(map(_THOUSANDS.fullmatch, commas)):
        raise InputError(
            f"{path}: the comma in {commas[0]!r} may mark decimals or thousands. "
            "Write the numbers with decimal points alone"
        )
    return True
