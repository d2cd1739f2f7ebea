"""Whole restarts from a run that ``isi sample`` made."""

from pathlib import Path

import numpy as np

from isi_lightning.datamodules import sampled
from isi_lightning.datamodules.molecules.topology import topology_from_json
from isi_lightning.export.start_files import Structure
from isi_lightning.runs.storage import blaming
from isi_lightning.sampling.store import Store


def sampled_starts(run_folder: Path, n: int) -> tuple[np.ndarray, list[Structure] | np.ndarray]:
    """Up to ``n`` from those that the sampler chose last, and their rows in ``restarts.bin``."""
    store = Store(run_folder / sampled.FOLDER)
    setup, notes = store.setup(), sampled.read_notes(store.folder)
    notes = notes[np.random.default_rng(0).permutation(len(notes))]
    rows = notes["restart"][np.argsort(-notes["round"], kind="stable")]
    rows = rows[np.sort(np.unique(rows, return_index=True)[1])][:n]
    frames = store.restarts(rows)
    with blaming(store.folder):
        if (is_periodic := setup["identity"].get("OpenMM, periodic")) is None:
            return rows, frames
        topology = topology_from_json(setup["atoms"])
        count, vectors = topology.n_atoms, frames.reshape(len(frames), -1, 3)
    return rows, [
        Structure(
            topology, each[:count], each[-3:] if is_periodic else None, each[count:-3], ".gro"
        )
        for each in vectors
    ]
