"""A run's training data, read again."""

from isi_lightning import checkpoint
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.errors import InputError
from isi_lightning.runs import Run
from isi_lightning.runs.layout import Layout
from isi_lightning.runs.storage import read_tensors


def training_data(run: Run) -> PairDataModule:
    """Raises ``InputError`` if they cannot be read, or if a checkpoint shows them to differ."""
    if run.encoder is not None and (names := run.encoder.unstored_states):
        raise InputError(
            f"the state {names[0]} of {run.folder} was a function or masks, which are not stored"
        )
    data = run.datamodule()
    for path in Layout(run.folder).checkpoints():
        try:
            trained_on = checkpoint.record_in(read_tensors(path))["data"]
        except InputError:
            continue
        checkpoint.refuse_differences("data", trained_on, data.identity())
        break
    return data
