"""Where a fit's time goes."""

from time import perf_counter
from typing import Any

from isi_lightning.callbacks.outer_loop import OuterLoop


class ClockedLoop(OuterLoop):
    """The usual outer loop, which also times each epoch and the outer step within it."""

    def __init__(self) -> None:
        self.epochs: list[float] = []
        self.outer_steps: list[float] = []

    @property
    def inner_seconds(self) -> float:
        """All the time in epochs but the outer steps: targets, batches and Lightning's share."""
        return sum(self.epochs) - sum(self.outer_steps)

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        self._began = perf_counter()

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self.epochs.append(perf_counter() - self._began)

    def step(self, module: Any, paths: Any) -> None:
        began = perf_counter()
        super().step(module, paths)
        self.outer_steps.append(perf_counter() - began)
