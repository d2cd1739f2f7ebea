"""Starts for new simulations, as files that engines take."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.storage.atomic import whole_file, write_whole

LIST, ARRAY = "starts.csv", "starts.npy"
_OURS = re.compile(r"start-[0-9]{3,}\.(gro|pdb)|starts\.(csv|npy)")
# The usual three decimals put a bond off by up to 1%. Twice their width still suits OpenMM.
_GRO_NUMBER = "{:16.11f}"


@dataclass(frozen=True)
class Structure:
    """A whole frame, in nm and ps.

    Attributes:
        topology: an ``mdtraj.Topology``.
        box: three vectors, as rows.
        suffix: ``.gro`` or ``.pdb``. Only the first holds velocities.
        labels: the first 20 columns of each atom's line in a GRO file; by default the topology's.
    """

    topology: Any
    positions: np.ndarray
    box: np.ndarray | None = None
    velocities: np.ndarray | None = None
    suffix: str = ".pdb"
    labels: Sequence[str] | None = None


def earlier_starts(folder: Path, overwrite: bool) -> list[Path]:
    """The files that a new set of starts would replace. Without ``overwrite``, any is refused."""
    try:
        found = sorted(path for path in folder.iterdir() if _OURS.fullmatch(path.name))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    if found and not overwrite:
        raise InputError(f"{found[0]} exists: choose another folder, or pass --overwrite")
    return found


def write_starts(
    folder: Path,
    starts: Sequence[Structure] | np.ndarray,
    overwrite: bool = False,
    inputs: Collection[Path] = (),
) -> list[Path]:
    """A file for each structure, or one for an array. No file of ``inputs`` is ever replaced."""
    earlier, kept = earlier_starts(folder, overwrite), {path.resolve() for path in inputs}
    if clash := next((path for path in earlier if path.resolve() in kept), None):
        raise InputError(f"the starts would replace the training file {clash}")
    if isinstance(starts, np.ndarray):
        paths = [folder / ARRAY]
        with whole_file(paths[0]) as partial, partial.open("wb") as file:
            np.save(file, starts, allow_pickle=False)
    else:
        digits = max(3, len(str(len(starts) - 1)))
        paths = [folder / f"start-{i:0{digits}}{each.suffix}" for i, each in enumerate(starts)]
        for path, structure in zip(paths, starts, strict=True):
            (_write_gro if structure.suffix == ".gro" else _write_pdb)(path, structure)
    # A loop over start-*.gro must not meet what is left of a larger set.
    for path in set(earlier) - set(paths):
        try:
            path.unlink()
        except OSError as error:
            raise InputError(f"cannot remove {path}: {error.strerror}") from None
    return paths


def _write_gro(path: Path, structure: Structure) -> None:
    """mdtraj's own writer leaves out velocities."""
    labels = structure.labels or [_label(atom) for atom in structure.topology.atoms]
    rows = structure.positions
    if structure.velocities is not None:
        rows = np.hstack([rows, structure.velocities])
    form = _GRO_NUMBER * rows.shape[1]
    if not np.abs(rows).max() < 999.999:
        raise InputError(f"cannot write {path}: a number of 1,000 or more does not fit the format")
    box = np.zeros((3, 3)) if structure.box is None else structure.box
    edges = box[[0, 1, 2, 0, 0, 1, 1, 2, 2], [0, 1, 2, 1, 2, 0, 2, 0, 1]]
    lines = [
        path.stem,
        f"{len(rows):5}",
        *(label + form.format(*row) for label, row in zip(labels, rows.tolist(), strict=True)),
        "".join(f" {edge:10.6f}" for edge in (edges if edges[3:].any() else edges[:3])),
    ]
    write_whole(path, "\n".join(lines) + "\n")


def _label(atom: Any) -> str:
    residue, number = atom.residue, (atom.index + 1) % 100_000
    # The modulus of a negative number would be positive.
    return f"{int(np.fmod(residue.resSeq, 100_000)):5}{residue.name:<5.5}{atom.name:>5.5}{number:5}"


def _write_pdb(path: Path, structure: Structure) -> None:
    import mdtraj

    frame = mdtraj.Trajectory(structure.positions[None], structure.topology)
    if structure.box is not None:
        frame.unitcell_vectors = structure.box[None]
    with whole_file(path) as partial:
        try:
            frame.save_pdb(str(partial))
        except ValueError as error:
            raise InputError(f"cannot write {path}: {error}") from None
