"""The DataModule of a run that ``isi sample`` made."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.datamodules.features import Featuriser
from isi_lightning.datamodules.trajectories import TrajectoryDataModule
from isi_lightning.errors import InputError, refuse_newer
from isi_lightning.result import Measurement
from isi_lightning.storage.reading import file_size, read_json

FORMAT_VERSION = 1
FOLDER, MEASUREMENT, NOTES = "sampling", "measurement.json", "pairs.notes.npy"
ARRAY, TRAJECTORY, TOPOLOGY = "pairs.npy", "pairs.dcd", "pairs.pdb"
# For each pair: its share of the stationary process, its round, its start's row among the
# restarts, and whether each of its frames was last in A.
NOTE = np.dtype([("weight", "<f8"), ("round", "<i4"), ("restart", "<i8"), ("is_from_a", "?", (2,))])


class SampledDataModule(TrajectoryDataModule):
    """A sample of the runs, each as its first and last frame, and the rate that all of them gave.

    Args:
        folder: the ``sampling`` folder of a run.
        dt: the length of the runs.
        states, features, selection, columns: as for ``TrajectoryDataModule``.
    """

    def __init__(
        self,
        folder: str,
        dt: float | str,
        states: dict[str, Any],
        features: str | Featuriser | None = None,
        selection: str | None = None,
        columns: list[str] | str | None = None,
    ) -> None:
        self.folder = Path(folder)
        source: dict[str, Any] = {"files": str(self.folder / ARRAY)}
        if (top := self.folder / TOPOLOGY).exists():
            source = {"files": str(self.folder / TRAJECTORY), "top": top, "run_length": 2}
        super().__init__(
            **source, lag=1, dt=dt, states=states, features=features, selection=selection,
            columns=columns,
        )  # fmt: skip

    def measurement(self) -> Measurement:
        stored = read_json(path := self.folder / MEASUREMENT, dict)
        try:
            refuse_newer(path, stored["format_version"], FORMAT_VERSION)
            return Measurement.from_json(stored)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is damaged: {error!r}") from None

    @cached_property
    def notes(self) -> np.ndarray:
        """A ``NOTE`` for each pair."""
        notes = read_notes(self.folder)
        if len(notes) != len(self.frames) / 2:
            raise InputError(f"{self.folder / NOTES} does not describe these pairs")
        return notes


def read_notes(folder: Path) -> np.ndarray:
    file_size(path := folder / NOTES, "tensors")
    try:
        notes = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} cannot be read: {error}") from None
    if getattr(notes, "dtype", None) != NOTE or notes.ndim != 1:
        raise InputError(f"{path} is damaged: it holds no notes on pairs")
    return notes
