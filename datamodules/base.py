"""The DataModule that every data source builds on: held-out runs and a stream of pairs."""

from typing import Any

from lightning.pytorch import LightningDataModule

from isi_lightning.frames import Frames
from isi_lightning.references import Reference


class PairDataModule(LightningDataModule):
    """Subclasses set ``frames`` and ``lag_frames`` in :meth:`load`; the rest is done here.

    Args:
        held_out: the share of the data kept for validation, in whole runs or long blocks.
    """

    frames: Frames
    lag_frames: int

    def __init__(self, held_out: float = 0.15) -> None:
        super().__init__()
        self.held_out = held_out

    def load(self) -> None:
        """Set ``frames`` and ``lag_frames``. Runs once on every rank, after ``prepare_data``."""
        raise NotImplementedError

    def encoding(self) -> dict[str, Any] | None:
        """JSON that turns new trajectories into features and states. It is stored in the run."""
        return None

    def identity(self) -> dict[str, Any]:
        """Flat JSON naming the data and settings. Resuming is refused if an entry differs."""
        return {}

    def reference(self) -> Reference | None:
        """An exact answer to score against. It never steers training."""
        return None

    def setup(self, stage: str) -> None:
        if not hasattr(self, "frames"):
            self.load()
