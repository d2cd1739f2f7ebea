"""The engine of the model systems."""

from typing import Any

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.sampling.engine import Engine
from isi_lightning.systems import ModelSystem, MullerBrown


class ModelEngine(Engine):
    """Its starts are positions in the plane.

    Args:
        system: by default Müller–Brown at β = 2.
        steps: of the integrator, between two frames.
    """

    def __init__(self, system: ModelSystem | None = None, steps: int = 10) -> None:
        self.system, self.steps = system or MullerBrown(), steps
        self.dt = self.system.frame_time(steps, 2)
        self.feature_columns = list(self.system.feature_columns)

    def advance(self, starts: np.ndarray, n_frames: int, seed: int) -> np.ndarray:
        rng, path = np.random.default_rng(seed), [starts[:, -2:].astype(np.float32)]
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(n_frames):
                path.append(self.system.advance(path[-1], self.steps, (), rng))
            later = self.system.observe(np.stack(path[1:], axis=1), rng)
        return np.concatenate([starts[:, None], later], axis=1, dtype=np.float32)

    def frames_from(self, starts: Any) -> np.ndarray:
        positions = super().frames_from(starts)
        if positions.shape[1] != 2:
            raise InputError(f"a start is a position of 2 numbers, not {positions.shape[1]}")
        return self.system.observe(positions[None].astype(np.float32), np.random.default_rng(0))[0]

    def identity(self) -> dict[str, Any]:
        return super().identity() | self.system.identity()
