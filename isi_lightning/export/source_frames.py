"""Frames of the training files, read again with all that the files hold of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.datamodules.ingest.encoding import Encoder
from isi_lightning.datamodules.ingest.sources import Source, list_sources
from isi_lightning.datamodules.readers import (
    Chunk,
    coordinates,
    existing,
    formats,
    gro,
    gromacs,
    packing,
    read,
)
from isi_lightning.datamodules.trajectories import TrajectoryDataModule
from isi_lightning.errors import InputError
from isi_lightning.export.start_files import Structure

Place = tuple[str, int]
_OF_GROMACS = ("XTC", "TRR", "GRO")


def input_files(data: TrajectoryDataModule) -> list[Path]:
    """The trajectories and their topology."""
    found = [*(source.data for source in list_sources(data.files)), _top(data)]
    return [path for path in found if isinstance(path, Path)]


def structures_at(data: TrajectoryDataModule, places: Sequence[Place]) -> list[Structure]:
    """With every atom, in the file's own order and under the engine's own names."""
    found, named = {}, dict[Path | None, tuple[Any, list[str] | None]]()
    for source, wanted in _by_source(data, places):
        frames = _read(source, wanted, data.encoder)
        first = next(iter(frames.values()))
        velocities = _velocities(source, first.format, wanted)
        # A file that holds a topology is read with that, and not with the run's.
        origin = _top(data) if first.topology is data.encoder.topology else source.data
        origin = origin if isinstance(origin, Path) else None
        if origin is None or origin not in named:
            named[origin] = _own_names(origin, first.topology)
        topology, labels = named[origin]
        suffix = ".gro" if first.format in _OF_GROMACS else ".pdb"
        for index, frame in frames.items():
            box = None if frame.box is None else frame.box[0]
            found[source.label, index] = Structure(
                topology, frame.values[0], box, velocities.get(index), suffix, labels
            )
    return [found[place] for place in places]


def rows_at(data: TrajectoryDataModule, places: Sequence[Place]) -> tuple[np.ndarray, list[str]]:
    """Rows of tables or arrays, in a frame's own shape; and the columns, which all of them have."""
    schema = data.encoder.schema
    found = {
        (source.label, index): schema.conform(frame)
        for source, wanted in _by_source(data, places)
        for index, frame in _read(source, wanted, data.encoder).items()
    }
    shared = set.intersection(*map(set, {frame.names for frame in found.values()}))
    names = [name for name in schema.columns if name in shared]
    rows = np.concatenate([found[place].columns(names) for place in places])
    return rows.reshape(len(rows), *(schema.frame_shape or [-1])), names


def _by_source(
    data: TrajectoryDataModule, places: Sequence[Place]
) -> list[tuple[Source, set[int]]]:
    wanted: dict[str, set[int]] = {}
    for label, index in places:
        wanted.setdefault(label, set()).add(index)
    return [(each, wanted[each.label]) for each in list_sources(data.files) if each.label in wanted]


def _read(source: Source, wanted: set[int], encoder: Encoder) -> dict[int, Chunk]:
    found, shape = {}, encoder.schema.frame_shape
    for chunk in read(source.data, encoder.reader, encoder.topology, source.label, shape):
        for index in wanted.intersection(chunk.frames.tolist()):
            found[index] = chunk.take(np.array([index - chunk.first]))
        if len(found) == len(wanted):
            return found
    raise InputError(f"{source.label} has no frame {min(wanted - set(found))}")


def _velocities(source: Source, kind: str, wanted: set[int]) -> dict[int, np.ndarray]:
    try:
        if kind == "TRR":
            with packing.plain_file(source.data) as file:
                return gromacs.trr_velocities(file, wanted)
        return gro.velocities(source.data, wanted) if kind == "GRO" else {}
    except ValueError as error:
        raise InputError(
            f"the velocities of {source.label} cannot be read: {coordinates.first_line(error)}"
        ) from None


def _own_names(path: Path | None, topology: Any) -> tuple[Any, list[str] | None]:
    """A topology and GRO labels. mdtraj renames atoms, as OW to O, and grompp refuses that."""
    import mdtraj

    kind = path and formats.identify(path)
    if path and kind == ".gro":
        return topology, gro.labels(path)
    if path and kind == ".pdb":
        with packing.plain_file(path, ".pdb") as file, coordinates.quiet():
            own = mdtraj.load_pdb(str(file), frame=0, standard_names=False).topology
        # Under other names, two atoms of a residue may pass for one.
        return own if own.n_atoms == topology.n_atoms else topology, None
    return topology, None


def _top(data: TrajectoryDataModule) -> Path | None:
    top = data.top
    return existing(top) if isinstance(top, str | Path) else None
