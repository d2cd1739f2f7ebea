"""From users' files to features, states and pairs. Only the DataModules import torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from isi_lightning.datamodules.aib9 import AIB9DataModule
    from isi_lightning.datamodules.base import PairDataModule
    from isi_lightning.datamodules.muller_brown import MullerBrownDataModule
    from isi_lightning.datamodules.trajectories import TrajectoryDataModule

__all__ = ["AIB9DataModule", "MullerBrownDataModule", "PairDataModule", "TrajectoryDataModule"]

_MODULES = {
    "AIB9DataModule": "aib9",
    "MullerBrownDataModule": "muller_brown",
    "PairDataModule": "base",
    "TrajectoryDataModule": "trajectories",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
