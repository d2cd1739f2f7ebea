"""Slow modes, committors, first passage times and rates by inexact subspace iteration."""

import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from isi_lightning.old_paths import OldPaths

# Python started in a checkout finds this bare folder before any installed copy. The mapped
# folders (datamodules, callbacks, configs) are then its siblings.
_checkout = Path(__file__).parent.parent
if (_checkout / "pyproject.toml").is_file() and (_checkout / "datamodules").is_dir():
    __path__.append(str(_checkout))

sys.meta_path.insert(0, OldPaths())

__version__ = "0.1.0"

# Imported on first use, so that `isi --help` does not wait for torch.
_HOMES = {
    "SubspaceIteration": "module",
    "Spectrum": "problems",
    "Prediction": "problems",
    "Committor": "problems",
    "MFPT": "problems",
    "Stationary": "problems",
    "BackwardCommittor": "problems",
    "Rate": "problems",
    "States": "metastable.problem",
    "Network": "networks",
    "MLP": "networks",
    "Inner": "settings",
    "Outer": "settings",
    "Additions": "settings",
    "InputError": "errors",
    "load": "runs",
    "Run": "runs",
    "fit": "workflows.fit",
    "sample": "workflows.sample",
    "Engine": "sampling.engine",
    "ModelEngine": "sampling.model_engine",
    "OpenMMEngine": "sampling.openmm_engine",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
