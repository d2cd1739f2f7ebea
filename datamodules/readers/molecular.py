"""The trajectory formats of mdtraj, read in chunks."""

import os
import struct
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.datamodules.readers.base import CHUNK_VALUES, Chunk, Reader
from isi_lightning.errors import InputError, warn

# For the other formats mdtraj makes up the times 0, 1, 2, ….
_TIMED = {".xtc", ".trr", ".nc", ".ncdf", ".netcdf", ".h5", ".hdf5", ".dtr"}
_STRUCTURES = {".pdb", ".cif", ".mmcif", ".pdbx", ".mol2", ".hoomdxml"}
_RESTARTS = {".inpcrd", ".restrt", ".rst7", ".ncrst", ".stk"}
WITH_TOPOLOGY = _STRUCTURES | {".gro", ".h5", ".hdf5", ".lh5", ".arc", ".gsd"}
SUFFIXES = _TIMED | _RESTARTS | WITH_TOPOLOGY | {".dcd", ".lammpstrj", ".crd", ".mdcrd", ".xyz"}


def suffix(path: Path) -> str:
    """The suffix that names the format, under any ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


class MolecularReader(Reader):
    """``topology`` serves the formats that hold none."""

    def __init__(self, topology: Any = None) -> None:
        self.topology = topology

    def chunks(self, path: Path) -> Iterator[Chunk]:
        if self.topology is None and suffix(path) not in WITH_TOPOLOGY:
            raise InputError(f"{path} holds no topology; give one with --top (a PDB or GRO file)")
        size = _chunk_frames(self.topology.n_atoms if self.topology else 10_000)
        done = 0
        try:
            for part in _quietly(self._parts(path, size)):
                done += len(part)
                yield _chunk(part, timed=suffix(path) in _TIMED)
        except Exception as error:  # mdtraj's parsers raise every kind
            if not done:
                self._check_atom_count(path)
            rest = self._salvage(path, done, size) if suffix(path) in (".xtc", ".trr") else None
            if rest is None or not done + len(rest):
                raise InputError(f"{path} cannot be read: {_first_line(error)}") from None
            if rest:
                yield _joined([_chunk(frame, timed=True) for frame in rest])
            _warn_cut_off(path, done + len(rest))
        else:
            if suffix(path) == ".dcd" and _dcd_is_cut_off(path, done, self.topology.n_atoms):
                _warn_cut_off(path, done)

    def _parts(self, path: Path, size: int) -> Iterator[Any]:
        import mdtraj

        top = {} if suffix(path) in WITH_TOPOLOGY else {"top": self.topology}
        if suffix(path) in _STRUCTURES | _RESTARTS | {".gro"}:
            yield mdtraj.load(str(path), **top)
        else:
            # Never with skip or stride: together they give wrong frames.
            yield from mdtraj.iterload(str(path), chunk=size, **top)

    def _check_atom_count(self, path: Path) -> None:
        import mdtraj

        try:
            with _quiet(), mdtraj.open(str(path)) as file:
                count = file.read(1)[0].shape[1]
        except Exception:
            return
        if suffix(path) not in WITH_TOPOLOGY and count != self.topology.n_atoms:
            raise InputError(
                f"{path} has {count} atoms, but the topology has {self.topology.n_atoms}"
            ) from None

    def _salvage(self, path: Path, done: int, size: int) -> list[Any]:
        """The whole frames of the chunk that failed. Seeking would scan the broken end."""
        import mdtraj

        frames = []
        try:
            with _quiet(), mdtraj.open(str(path)) as file:
                for start in range(0, done, size):
                    file.read(min(size, done - start))
                while len(frame := file.read_as_traj(self.topology, n_frames=1)):
                    frames.append(frame)
        except Exception:
            pass
        return frames


def trajectory_chunks(trajectory: Any) -> Iterator[Chunk]:
    """An ``mdtraj.Trajectory`` as one chunk.

    The times that mdtraj makes up are integers. They give no time step, but show where runs
    were joined.
    """
    chunk = _chunk(trajectory, timed=True)
    chunk.time_unit = "ps" if trajectory.time.dtype.kind == "f" else "frames"
    yield chunk


def load_structure(path: str | Path, topology_only: bool = False) -> Any:
    """The first frame of a structure file, or the topology of a topology file."""
    import mdtraj

    if not os.path.isfile(file := os.path.expanduser(path)):
        raise InputError(f"{path}: no such file")
    try:
        with _quiet():
            return mdtraj.load_topology(file) if topology_only else mdtraj.load(file)[0]
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a topology or structure (PDB and GRO can): "
            f"{_first_line(error)}"
        ) from None


def _chunk_frames(atoms: int) -> int:
    return max(16, min(4096, CHUNK_VALUES // (3 * atoms)))


def _chunk(trajectory: Any, timed: bool) -> Chunk:
    box = trajectory.unitcell_vectors
    if box is not None and not (np.diagonal(box, axis1=1, axis2=2) > 0).all():
        box = None
    times = trajectory.time if timed else None
    return Chunk(trajectory.xyz, topology=trajectory.topology, box=box, times=times)


def _joined(chunks: list[Chunk]) -> Chunk:
    def join(name: str) -> Any:
        parts = [getattr(chunk, name) for chunk in chunks]
        return None if any(part is None for part in parts) else np.concatenate(parts)

    return Chunk(join("values"), topology=chunks[0].topology, box=join("box"), times=join("times"))


def _dcd_is_cut_off(path: Path, frames: int, atoms: int) -> bool:
    with path.open("rb") as file:
        head = file.read(96)
    if head[4:8] != b"CORD":
        return False
    words = struct.unpack(("<" if head[0] == 84 else ">") + "24i", head)
    promised, fixed_atoms, has_box, title_bytes = words[2], words[10], words[12], words[23]
    frame_bytes = 3 * (4 * atoms + 8) + 56 * bool(has_box and words[21])
    left_over = (path.stat().st_size - 112 - title_bytes) % frame_bytes
    return frames < promised or bool(left_over and not fixed_atoms)


def _warn_cut_off(path: Path, frames: int) -> None:
    warn(f"{path} is cut off or damaged; its first {frames} whole frames are used")


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


def _quietly(parts: Iterator[Any]) -> Iterator[Any]:
    while True:
        with _quiet():
            part = next(parts, None)
        if part is None:
            return
        yield part


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence mdtraj's C code, which chatters on both streams."""
    import ctypes

    sys.stdout.flush()
    sys.stderr.flush()
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    try:
        with open(os.devnull, "w") as null, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for stream in saved:
                os.dup2(null.fileno(), stream)
            yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)
