"""The plugin that simulates."""

from typing import Any

import numpy as np

from isi_lightning.errors import InputError


class Engine:
    """A simulator of a random Markov process. A subclass gives ``dt`` and :meth:`advance`.

    A frame is a row of numbers that holds all that it takes to go on from there. An executor with
    other processes gets a pickled copy of the engine with each task.

    Attributes:
        dt: the time between frames: a number in the model's own unit, or text such as ``"1ps"``.
        feature_columns: those that are features, such as ``["x0", "x1"]``; by default all.
    """

    dt: float | str
    feature_columns: list[str] | None = None

    def advance(self, starts: np.ndarray, n_frames: int, seed: int) -> np.ndarray:
        """Independent runs from runs × feature_columns: runs × (``n_frames`` + 1) × columns.

        Each begins with its start. Fill one that blows up with NaN.
        """
        raise NotImplementedError

    def frames_from(self, starts: Any) -> np.ndarray:
        """The starts as the user gave them, as frames × columns."""
        try:
            frames = np.atleast_2d(np.asarray(starts, float))
        except (TypeError, ValueError):
            raise InputError("the starts must be rows of numbers, all of one length") from None
        if frames.ndim > 2 or not frames.size:
            raise InputError(f"the starts must be starts × columns, not of shape {frames.shape}")
        return frames

    def observe(self, frames: np.ndarray) -> Any:
        """What states and features are computed from: an array, or an ``mdtraj.Trajectory``."""
        return frames

    def identity(self) -> dict[str, Any]:
        """Flat JSON that names the dynamics. Resuming is refused if an entry differs."""
        return {"engine": type(self).__name__, "dt": str(self.dt)}
