"""The DataModule that every data source builds on: held-out runs and a stream of pairs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from isi_lightning.datamodules.ingest.continuity import warn_if_unrelated
from isi_lightning.errors import InputError
from isi_lightning.pairs.blocks import Block
from isi_lightning.pairs.frames import Frames
from isi_lightning.pairs.slabs import Slabs
from isi_lightning.pairs.sums import Data, PairSource
from isi_lightning.references import Reference
from isi_lightning.result import Measurement


class PairDataModule(LightningDataModule):
    """Subclasses set ``frames`` and ``lag_frames`` in :meth:`load`; the rest is done here.

    Args:
        held_out: the share of the data kept for validation, in whole runs or long blocks.
    """

    frames: Frames
    lag_frames: int
    lag_reason: str = ""  # why it was chosen, if the user gave none

    def __init__(self, held_out: float = 0.15) -> None:
        super().__init__()
        if not 0 <= held_out <= 0.5:
            raise InputError(f"held_out must be a share from 0 to 0.5, not {held_out}")
        self.held_out = held_out

    def load(self) -> None:
        """Set ``frames`` and ``lag_frames``. Runs once on every rank, after ``prepare_data``."""
        raise NotImplementedError

    def encoding(self) -> dict[str, Any] | None:
        """JSON that turns new trajectories into features and states. It is stored in the run."""
        return None

    def match_features(self, encoding: dict[str, Any]) -> None:
        """Featurise as a fitted solution's data were, whose :meth:`encoding` this is."""

    def recall_states(self, bindings: dict[str, Any]) -> None:
        """Take found states from a run's own copy of them, and not from their folders."""

    def identity(self) -> dict[str, Any]:
        """Flat JSON naming the data and settings. Resuming is refused if an entry differs."""
        return {}

    def reference(self) -> Reference | None:
        """An exact answer to score against. It never steers training."""
        return None

    def measurement(self) -> Measurement | None:
        """A rate that was measured with the data. A fit of ``Rate`` reports it as its own."""
        return None

    def describe(self) -> str:
        """What was understood of the input."""
        return f"{len(self.frames):,} frames in {len(self.frames.run_lengths):,} runs"

    def setup(self, stage: str) -> None:
        if not hasattr(self, "frames"):
            self.load()
        longest = self.frames.run_lengths.max(initial=0)
        if stage != "predict" and not 1 <= self.lag_frames < longest:
            raise InputError(
                f"the lag must be at least 1 frame and shorter than the longest run ({longest:,} "
                f"frames), not {self.lag_frames:,}"
            )
        if stage == "fit":
            warn_if_unrelated(self.frames)
        place = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        lag = 0 if stage == "predict" and longest <= self.lag_frames else self.lag_frames
        self._slabs = Slabs(self.frames, lag, self.held_out, *place)
        self._kept: dict[str | int, Block] = {}

    def is_held_out(self, frame_indices: np.ndarray) -> np.ndarray:
        return self._slabs.is_held_out(np.asarray(frame_indices))

    @property
    def is_resident(self) -> bool:
        """Whether one working set holds all the data, which then stay on the device."""
        return self._slabs.is_resident

    @property
    def n_groups(self) -> int:
        """How many groups of whole runs, or blocks, the error bars resample."""
        return self._slabs.n_groups

    def working_set(self, iteration: int) -> Block:
        """This rank's frames for one outer iteration. Their number does not grow with the data."""
        iteration = 0 if self.is_resident else iteration
        if iteration and iteration not in self._kept:
            self._kept = {key: x for key, x in self._kept.items() if key in (0, "probe")}
        return self._keep(iteration, lambda: self._slabs.working_set(iteration))

    def all_blocks(self) -> Iterator[Block]:
        """This rank's share of all pairs, in one block or more."""
        if self.is_resident:
            yield self.working_set(0)
        else:
            yield from (paths.to(self._device) for paths in self._slabs.all_blocks())

    def probe(self) -> Block:
        """A small sample of single frames, the same on every rank."""
        return self._keep("probe", self._slabs.probe)

    def pairs_around(self, block: Block) -> Data:
        """What the outer loop may read, with this block as its working set."""
        working = PairSource(lambda: [block], block.lag, block.dt)
        if self.trainer:
            working = replace(
                working, reduce=partial(self.trainer.strategy.reduce, reduce_op="sum")
            )
        everything = replace(working, blocks=self.all_blocks, subset="all", n_groups=self.n_groups)
        return Data(working, everything, self.probe(), self.is_resident)

    def train_dataloader(self) -> "_OneBatch":
        # The module's own counter, since Lightning's epoch number can slip on resuming.
        def iteration() -> int:
            return getattr(self.trainer and self.trainer.lightning_module, "outer_count", 0)

        return _OneBatch(lambda: self.working_set(iteration()))

    def val_dataloader(self) -> "_OneBatch":
        return _OneBatch(lambda: self.working_set(0))

    def test_dataloader(self) -> "_OneBatch":
        return self.val_dataloader()

    def predict_dataloader(self) -> Iterator[Block]:
        return self._slabs.in_order()

    @property
    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def _keep(self, name: str | int, read: Callable[[], Block]) -> Block:
        if name not in self._kept:
            self._kept[name] = read().to(self._device)
        return self._kept[name]


class _OneBatch:
    """Not a DataLoader: Lightning would give that a sampler, which pads ranks with repeats."""

    def __init__(self, batch: Callable[[], Block]) -> None:
        self._batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Block]:
        yield self._batch()
