"""A sample of the runs as ordinary trajectory files, for the last fit and the report."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from isi_lightning.datamodules import sampled
from isi_lightning.datamodules.molecules.topology import solute_heavy_atoms
from isi_lightning.sampling.sampler import Sampler
from isi_lightning.sampling.tree import A
from isi_lightning.storage.atomic import whole_file

_MOST_PAIRS, _MOST_EXPLORING = 60_000, 6000
_CHUNK_BYTES = 32 * 2**20


def write_pairs(sampler: Sampler, n_counted: int) -> int:
    """Gives the frames in each run, since all that are written have the last round's length."""
    tree, folder = sampler.tree, sampler.store.folder
    flows = sampler.counted.after(len(tree) - n_counted).flows(sampler.cells)
    lengths, rng = tree.frames.sum(axis=1), np.random.default_rng(0)
    is_alike, weight = lengths == lengths[-1], np.zeros(len(tree))
    weight[flows.rows] = flows.stationary
    is_counted = np.arange(len(tree)) >= flows.rows[0]
    counted = np.flatnonzero(is_counted & is_alike)
    early = np.flatnonzero(~is_counted & is_alike)
    rows = np.sort(
        np.r_[rng.permutation(early)[:_MOST_EXPLORING], rng.permutation(counted)[:_MOST_PAIRS]]
    )
    ends = np.column_stack([tree.parent[rows], rows])
    notes = np.zeros(len(rows), sampled.NOTE)
    notes["weight"], notes["round"] = weight[rows], tree.round[rows]
    notes["restart"], notes["is_from_a"] = ends[:, 0], tree.side[ends] == A
    with whole_file(folder / sampled.NOTES) as partial, partial.open("wb") as file:
        np.save(file, notes)
    for name in (sampled.ARRAY, sampled.TRAJECTORY, sampled.TOPOLOGY):
        (folder / name).unlink(missing_ok=True)
    if sampler.observer.encoder.topology is None:
        frames = np.concatenate(list(_observed(sampler, ends.ravel())))
        with whole_file(folder / sampled.ARRAY) as partial, partial.open("wb") as file:
            np.save(file, frames.reshape(len(rows), 2, *frames.shape[1:]))
    else:
        _write_structures(sampler, ends.ravel(), folder)
    return int(lengths[-1])


def _observed(sampler: Sampler, rows: np.ndarray) -> Iterator:
    size = max(1, _CHUNK_BYTES // sampler.plan.restart_bytes)
    for first in range(0, len(rows), size):
        yield sampler.observer.engine.observe(sampler.store.restarts(rows[first : first + size]))


def _write_structures(sampler: Sampler, rows: np.ndarray, folder: Path) -> None:
    """Solvent that follows the last atom of interest is left out. No atom's index changes."""
    from mdtraj.formats import DCDTrajectoryFile

    encoder = sampler.observer.encoder
    topology, needed = encoder.topology, encoder.needed_atoms
    if needed is None or encoder.unstored_states:
        needed = [topology.n_atoms - 1]
    last = topology.atom(max(*needed, *solute_heavy_atoms(topology), 0)).residue
    count = max(atom.index for atom in last.atoms) + 1
    with (
        whole_file(folder / sampled.TRAJECTORY) as partial,
        DCDTrajectoryFile(str(partial), "w") as file,
    ):
        for each in _observed(sampler, rows):
            lengths = each.unitcell_lengths
            box = () if lengths is None else (10 * lengths, each.unitcell_angles)
            file.write(10 * each.xyz[:, :count], *box)
    with whole_file(folder / sampled.TOPOLOGY) as partial:
        each[0].atom_slice(range(count)).save_pdb(str(partial))
