"""A sampling run with no fitted function."""

from pathlib import Path
from typing import Any

from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.errors import InputError
from isi_lightning.runs.run import Run
from isi_lightning.solution import Solution


class BareRun(Run):
    """It has a summary and data. Its runs gave no rate, or no committor could be fitted to them."""

    def __init__(
        self, folder: Path, summary: dict[str, Any], data: PairDataModule | None = None
    ) -> None:
        self.folder, self.summary, self.data = folder, summary, data
        self.history, self.encoder = [], None

    @property
    def solutions(self) -> dict[str, Solution]:  # type: ignore[override]
        raise InputError(
            f"{self.folder} holds no committor, and its status is {self.summary['status']}. "
            f"{self.summary.get('advice', '')}".strip()
        )

    @property
    def solution(self) -> Solution:  # type: ignore[override]
        return self.solutions["committor"]

    def __repr__(self) -> str:
        return f"BareRun(folder={self.folder!r})"
