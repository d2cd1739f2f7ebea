"""PLUMED's COLVAR files."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from isi_lightning.datamodules.readers import text
from isi_lightning.datamodules.readers.base import Chunk, Reader, listing
from isi_lightning.errors import InputError

HEADER = re.compile(r"#!\s*FIELDS\b")
_BOUND = re.compile(r"#!\s*SET\s+(min|max)_(\S+)\s+(\S+)")
_MULTIPLE_OF_PI = re.compile(r"([-+]?)([\d.]*)\*?pi(?:([*/])([\d.]+))?", re.IGNORECASE)


class ColvarReader(Reader):
    """Times are taken to be in ps, PLUMED's default."""

    def chunks(self, path: Path) -> Iterator[Chunk]:
        section: _Section | None = None
        for number, line in text.lines(path):
            if "#" in line:
                data, _, comment = line.partition("#")
                comment = "#" + comment
                if header := HEADER.match(comment):
                    # A restart appends its header to the line at which the job was killed.
                    if data.strip("\ufeff \t") or not line.endswith("\n"):
                        text.warn_unterminated(path, number)
                    if section:
                        yield section.flush()
                    section = _Section(path, comment[header.end() :].split(), bool(section))
                    continue
                if section and line.endswith("\n") and (bound := _BOUND.match(comment)):
                    section.bounds[bound[1], bound[2]] = _bound(bound[3], path, number)
                line = data + "\n"
            if line.isspace():
                continue
            if section is None:
                raise InputError(f"{path}, line {number}: data come before the '#! FIELDS' line")
            if not line.endswith("\n"):
                text.warn_unterminated(path, number)
            elif section.block.add(number, line):
                yield section.flush()
        if section:
            yield section.flush()


class _Section:
    """The rows under one header."""

    def __init__(self, path: Path, names: list[str], restarted: bool) -> None:
        self.names, self.restarted = text.check_names(path, names), restarted
        self.block = text.Block(path)
        self.bounds: dict[tuple[str, str], float] = {}
        biases = [name for name in names if name.rpartition(".")[2] in ("bias", "rbias")]
        # A bias's other components (work, rct, force2, …) are no coordinates either.
        actions = tuple(name.rpartition(".")[0] + "." for name in biases if "." in name)
        self.auxiliary = ("time", *biases, *(name for name in names if name.startswith(actions)))
        if biases:
            text.warn(
                f"{path} has the bias column {listing(biases)}: biased dynamics give wrong "
                "kinetics, even with weights. The bias is not used as a feature"
            )

    def flush(self) -> Chunk:
        values = self.block.parse(len(self.names))
        periods = {
            name: (self.bounds["min", name], self.bounds["max", name])
            for name in self.names
            if ("min", name) in self.bounds and ("max", name) in self.bounds
        }
        for name, (low, high) in periods.items():
            if not low < high:
                raise InputError(f"{self.block.path}: min_{name} is not below max_{name}")
        times = values[:, self.names.index("time")] if "time" in self.names else None
        restarted, self.restarted = self.restarted, False
        return Chunk(
            values, self.names, True, periods, self.auxiliary, times=times, restarted=restarted
        )


def _bound(word: str, path: Path, number: int) -> float:
    try:
        if not (match := _MULTIPLE_OF_PI.fullmatch(word)):
            return float(word)
        sign, factor, operator, operand = match.groups()
        scale = float(operand or 1) ** (-1 if operator == "/" else 1)
        return float(sign + (factor or "1")) * math.pi * scale
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{path}, line {number}: the bound {word!r} is not a number") from None
