"""GROMACS's XTC and TRR trajectories."""

import struct
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from isi_lightning.datamodules.readers import coordinates
from isi_lightning.datamodules.readers.base import Chunk

# After a TRR frame's magic number and version: the sizes of ten sections, atoms, step, energies.
_TRR_HEADER = struct.Struct(">3i12s13i")
_TRR_MAGIC = 1993


def xtc_chunks(path: Path, file: Path, topology: Any, size: int) -> Iterator[Chunk]:
    """``file`` is ``path``, unpacked."""
    done = 0
    try:
        for part in coordinates.quietly(_xtc_parts(file, size)):
            done += len(part[0])
            yield _chunk(path, topology, *part)
    except (RuntimeError, OSError):
        if rest := _salvage(file, done, size):
            yield _chunk(path, topology, *map(np.concatenate, zip(*rest, strict=True)))
        coordinates.warn_cut_off(path, done + len(rest))


def trr_chunks(path: Path, file: Path, topology: Any, size: int) -> Iterator[Chunk]:
    """A frame may hold only velocities or forces, which mdtraj would give as coordinates."""
    frames: list[tuple] = []
    done, skipped, end, is_whole = 0, False, file.stat().st_size, True
    with file.open("rb") as stream:
        while is_whole and stream.tell() < end:
            try:
                frame = _trr_frame(stream, end)
            except (ValueError, struct.error):
                frame, is_whole = None, False
            skipped |= is_whole and frame is None
            if frame:
                coordinates.check_atom_count(path, len(frame[0]), topology)
                frames.append(frame)
            if frames and (len(frames) == size or not is_whole or stream.tell() == end):
                xyz, times, steps, box, _ = map(np.array, zip(*frames, strict=True))
                chunk = _chunk(path, topology, xyz, times, steps, box)
                chunk.skipped = ("frames without coordinates",) * skipped
                yield chunk
                done, frames = done + len(frames), []
    if not is_whole:
        coordinates.warn_cut_off(path, done)


def trr_velocities(file: Path, frames: Collection[int]) -> dict[int, np.ndarray]:
    """In nm/ps, for those of the frames that have any. Frames count as in ``trr_chunks``."""
    found, index, last, end = {}, 0, max(frames), file.stat().st_size
    with file.open("rb") as stream:
        while index <= last:
            if frame := _trr_frame(stream, end, with_velocities=index in frames):
                if len(velocities := frame[-1]):
                    found[index] = velocities.astype(float)
                index += 1
    return found


def _chunk(
    path: Path, topology: Any, xyz: np.ndarray, times: np.ndarray, steps: np.ndarray, box: Any
) -> Chunk:
    # A simulation writes its steps. A converter counts frames there too, or writes zeros.
    may_count = not (np.diff(steps) > 1).any() and (len(steps) > 1 or steps[0] <= times[0] + 1)
    times = times.astype(times.dtype.newbyteorder("="))
    return coordinates.chunk_of(path, xyz, topology, box, times=times, may_count=may_count)


def _xtc_parts(file: Path, size: int) -> Iterator[tuple]:
    from mdtraj.formats import XTCTrajectoryFile

    with XTCTrajectoryFile(str(file)) as stream:
        # Never with seek or stride: together they give wrong frames.
        while len((part := stream.read(size))[0]):
            yield _with_box(*part)


def _with_box(xyz: np.ndarray, times: Any, steps: Any, box: Any) -> tuple:
    return xyz, times, steps, np.zeros((len(xyz), 3, 3), np.float32) if box is None else box


def _salvage(file: Path, done: int, size: int) -> list[tuple]:
    """The whole frames of the chunk that failed. Seeking would scan the broken end."""
    from mdtraj.formats import XTCTrajectoryFile

    frames = []
    with suppress(RuntimeError, OSError), coordinates.quiet(), XTCTrajectoryFile(str(file)) as xtc:
        for start in range(0, done, size):
            xtc.read(min(size, done - start))
        while len((frame := xtc.read(1))[0]):
            frames.append(_with_box(*frame))
    return frames


def _trr_frame(stream: IO[bytes], end: int, with_velocities: bool = False) -> tuple | None:
    """Coordinates, time, step, box and any velocities, in single or double precision."""
    magic, _, _, _, *sizes, atoms, step, _ = _TRR_HEADER.unpack(stream.read(_TRR_HEADER.size))
    _, _, box, virial, pressure, _, _, x, v, f = sizes
    width = box // 9 or max(x, v, f) // max(1, 3 * atoms)
    before_x = 2 * width + box + virial + pressure
    if magic != _TRR_MAGIC or width not in (4, 8) or min(sizes) < 0:
        raise ValueError("no frame begins here")
    if (after := stream.tell() + before_x + x + v + f) > end:
        raise ValueError("the frame is cut off")
    reals = np.frombuffer(stream.read(before_x + x + v * with_velocities), f">f{width}")
    stream.seek(after)
    if not x:
        return None
    cell = reals[2:11].reshape(3, 3) if box else np.zeros((3, 3))
    first, last = before_x // width, (before_x + x) // width
    return reals[first:last].reshape(atoms, 3), reals[0], step, cell, reals[last:].reshape(-1, 3)
