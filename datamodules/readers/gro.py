"""What mdtraj leaves out of a GRO file: the atoms' own names, and their velocities."""

from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from isi_lightning.datamodules.readers import packing

# An atom's line begins with its residue's number and name, and its own name and number.
_LABEL = 20


def labels(path: Path) -> list[str]:
    """The start of each atom's line."""
    return [line[:_LABEL] for line in next(_frames(path))]


def velocities(path: Path, frames: Collection[int]) -> dict[int, np.ndarray]:
    """In nm/ps, for those of the frames that have any."""
    found = {}
    for index, lines in enumerate(islice(_frames(path), max(frames) + 1)):
        if index in frames:
            # The format's precision is free, and shows in the distance between decimal points.
            point = lines[0].index(".", _LABEL)
            width = lines[0].index(".", point + 1) - point
            columns = [slice(_LABEL + i * width, _LABEL + (i + 1) * width) for i in (3, 4, 5)]
            if all(line[columns[-1]].strip() for line in lines):
                found[index] = np.array([[float(line[c]) for c in columns] for line in lines])
    return found


def _frames(path: Path) -> Iterator[list[str]]:
    """The atoms' lines, which lie between a title and a count, and the box."""
    with packing.opened(path) as stream:
        while stream.readline():
            count = int(stream.readline())
            yield [line.decode(errors="replace") for line in islice(stream, count + 1)][:count]
