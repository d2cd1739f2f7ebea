"""One generation of runs, as tasks for an executor."""

import time
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.sampling.engine import Engine

_TASK_BYTES = 64 * 2**20
_LARGEST = 1e18  # its square must fit in float32


@dataclass
class Launcher:
    """The runs depend on the number of tasks, and not on the executor.

    Attributes:
        seconds: spent waiting for the engine.
    """

    engine: Engine
    executor: Executor | None
    tasks: int
    seconds: float = 0.0

    def __call__(
        self, starts: np.ndarray, n_frames: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each task: which of the starts gave runs that stayed finite, and those runs."""
        count = max(self.tasks, starts.nbytes * (n_frames + 1) // _TASK_BYTES + 1)
        shares = np.array_split(np.arange(len(starts)), min(count, len(starts)))
        jobs = [(self.engine, starts[rows], n_frames, int(rng.integers(2**31))) for rows in shares]
        futures = [self.executor.submit(_advance, *job) for job in jobs] if self.executor else []
        try:
            for rows, job in zip(shares, jobs, strict=True):
                began = time.perf_counter()
                paths = futures.pop(0).result() if self.executor else _advance(*job)
                self.seconds += time.perf_counter() - began
                is_whole = (np.abs(paths) < _LARGEST).all(axis=(1, 2))
                self._check_starts(paths[is_whole, 0], starts[rows[is_whole]])
                yield rows[is_whole], paths[is_whole]
        finally:
            for future in futures:
                future.cancel()

    def _check_starts(self, found: np.ndarray, asked: np.ndarray) -> None:
        if not np.allclose(found, asked, rtol=1e-4, atol=1e-5 * np.abs(asked).max(initial=0)):
            name = type(self.engine).__name__
            raise InputError(f"{name}.advance must give each run's start as its first frame")


def _advance(engine: Engine, starts: np.ndarray, n_frames: int, seed: int) -> np.ndarray:
    shape = len(starts), n_frames + 1, starts.shape[1]
    try:
        paths = np.asarray(engine.advance(starts, n_frames, seed))
    except (FloatingPointError, OverflowError):
        return np.full(shape, np.nan, np.float32)
    if paths.shape != shape or paths.dtype.kind not in "biuf":
        raise InputError(
            f"{type(engine).__name__}.advance gave {paths.dtype} of the shape {paths.shape}, not "
            f"numbers of the shape {shape}: runs × (n_frames + 1) × columns"
        )
    return paths
