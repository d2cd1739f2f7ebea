"""Slow modes, committors, first passage times and rates by inexact subspace iteration."""

from pathlib import Path

# Python started in a checkout finds this bare folder before any installed copy. The mapped
# folders (datamodules, callbacks, configs) are then its siblings.
_checkout = Path(__file__).parent.parent
if (_checkout / "pyproject.toml").is_file() and (_checkout / "datamodules").is_dir():
    __path__.append(str(_checkout))

__version__ = "0.1.0"
