"""The frames from which new simulations would most improve a run's answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from isi_lightning.analysis.frame_list import locate, write_frame_list
from isi_lightning.analysis.thin_data import ThinData, thin_data_of
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.model_system import ModelSystemDataModule
from isi_lightning.datamodules.molecules.topology import is_heavy, is_water_or_ion
from isi_lightning.datamodules.quoting import shortened
from isi_lightning.datamodules.trajectories import TrajectoryDataModule
from isi_lightning.errors import InputError
from isi_lightning.export import source_frames
from isi_lightning.export.sampled_starts import sampled_starts
from isi_lightning.export.start_files import LIST, Structure, earlier_starts, write_starts
from isi_lightning.runs import Run
from isi_lightning.runs.states_run import StatesRun
from isi_lightning.runs.training_data import training_data

DEFAULT_STARTS = 20
# Atoms in a nm³. Water has 100, and a coarse-grained liquid about 8.
_LEAST_DENSITY = 50


@dataclass(frozen=True)
class Restarts:
    """The files that were written, the list last; and sentences for whoever will use them."""

    files: list[Path]
    notes: list[str]


def write_restarts(
    run: Run, folder: str | Path, n: int = DEFAULT_STARTS, overwrite: bool = False
) -> Restarts:
    """Write ``n`` whole frames of the training data, the most useful first, and ``starts.csv``."""
    folder = Path(folder)
    if not isinstance(n, int | np.integer) or n < 1:
        raise InputError(f"the number of starts must be a whole number from 1 up, not {n!r}")
    if isinstance(run, StatesRun):
        raise InputError(
            f"--restarts needs one answer to improve, and {run.folder or 'the run'} holds found "
            "states. Fit isi rate between state('RUN', 0) and state('RUN', 1), and export that"
        )
    earlier_starts(folder, overwrite)  # refused before any data are read
    if "simulated_time" in run.summary:
        return _write_sampled(run, folder, n, overwrite)
    data = training_data(run)
    thin = choose_starts(run, data, n)
    data = data.paths if isinstance(data, ModelSystemDataModule) else data
    starts, notes = _whole_frames(data, thin.picks)
    inputs = source_frames.input_files(data) if isinstance(data, TrajectoryDataModule) else []
    files = [*write_starts(folder, starts, overwrite, inputs), folder / LIST]
    columns = {
        "start": np.arange(len(starts)),
        "variance_share": thin.pick_share,
        "pair_share": thin.pick_pairs,
    }
    write_frame_list(files[-1], locate(data, thin.picks), columns)
    return _described(files, len(starts), n, notes)


def _write_sampled(run: Run, folder: Path, n: int, overwrite: bool) -> Restarts:
    rows, starts = sampled_starts(run.home, n)
    files = [*write_starts(folder, starts, overwrite), folder / LIST]
    source = str(run.home / "sampling" / "restarts.bin")
    write_frame_list(files[-1], [(source, row) for row in rows], {"start": np.arange(len(rows))})
    notes = [] if isinstance(starts, np.ndarray) else describe_structures(starts)
    return _described(files, len(rows), n, notes)


def _described(files: list[Path], written: int, n: int, notes: list[str]) -> Restarts:
    if written < n:
        notes.append(f"There are no more frames to choose from, of the {n:,} asked for.")
    folder = files[-1].parent
    names = " to ".join(dict.fromkeys([files[0].name, files[-2].name]))
    count = f"{written:,} start{'s' * (written > 1)}"
    return Restarts(files, [f"Wrote {count} in {str(folder)!r}: {names}, and {LIST}.", *notes])


def choose_starts(run: Run, data: PairDataModule, n: int) -> ThinData:
    """Its ``picks`` are up to ``n`` rows of the data."""
    if (thin := thin_data_of(run, data, n)) is None:
        raise InputError(
            f"no starts can be chosen for {run.folder or 'the run'}: that takes 100 pairs outside "
            "the states, and a solution that is finite and varies"
        )
    return thin


def _whole_frames(
    data: PairDataModule, rows: np.ndarray
) -> tuple[Sequence[Structure] | np.ndarray, list[str]]:
    if not isinstance(data, TrajectoryDataModule):
        features = data.frames.features[rows].reshape(len(rows), *data.frames.own_shape)
        return features, ["They are features, which are all that this DataModule gives of a frame."]
    if data.encoder.topology is not None:
        structures = source_frames.structures_at(data, locate(data, rows))
        return structures, describe_structures(structures)
    array, names = source_frames.rows_at(data, locate(data, rows))
    columns = f", with the columns {shortened(repr(names), 500)}" * (array.ndim == 2)
    return array, [
        f"The array has the shape {array.shape}{columns}.",
        f"If that is only a part of the system, take the frames that {LIST} names from the whole "
        "trajectories.",
    ]


def describe_structures(structures: Sequence[Structure]) -> list[str]:
    """What they hold, and what an engine would miss."""
    # Files with topologies of their own may differ, and the smallest is the likeliest to be cut.
    least = min(structures, key=lambda each: len(each.positions))
    atoms = list(least.topology.atoms)
    solvent = sum(each.n_atoms for each in least.topology.residues if is_water_or_ion(each))
    box = "no box" if least.box is None else "a box"
    notes = [f"A start has {len(atoms):,} atoms, {solvent:,} of them water or ions, and {box}."]
    lacks = ["no hydrogens"] * all(map(is_heavy, atoms))
    if least.box is None:
        lacks += ["no solvent"] * (not solvent)
    elif len(atoms) < _LEAST_DENSITY * abs(np.linalg.det(least.box)):
        lacks.append("too few atoms to fill the box")
    if lacks:
        notes.append(
            f"The files may hold only a part of the system: they have {' and '.join(lacks)}. If "
            f"the simulation had more, take the frames that {LIST} names from its whole output."
        )
    still = sum(each.velocities is None for each in structures)
    if not still:
        advice = "A simulation that keeps them follows the old path at first, and adds less."
        return [*notes, f"They have velocities. {advice}"]
    who = "They have" if still == len(structures) else f"{still:,} of them have"
    return [*notes, f"{who} no velocities: these must be drawn afresh."]
