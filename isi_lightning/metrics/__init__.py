"""torchmetrics classes that score a solution. Their state is a float64 sum over points."""

from isi_lightning.metrics.classes import (
    RMSE,
    BinnedCommittorError,
    BinnedMFPTError,
    BrierScore,
    LogitRMSE,
    RelativeRMSE,
    SubspaceDistance,
)

__all__ = [
    "RMSE",
    "BinnedCommittorError",
    "BinnedMFPTError",
    "BrierScore",
    "LogitRMSE",
    "RelativeRMSE",
    "SubspaceDistance",
]
