"""Run folders: what a fit leaves on disk, and :func:`load` to open it."""

from isi_lightning.runs.run import Run, load

__all__ = ["Run", "load"]
