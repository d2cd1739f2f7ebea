"""Systems to sample, each with one start in A, one in B, and an exact rate."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from benchmarks.hard_systems import STEP, Shells, TwoChannels
from benchmarks.tables import Target
from isi_lightning.sampling.engine import Engine
from isi_lightning.sampling.model_engine import ModelEngine
from isi_lightning.systems import CirculatingWells, ModelSystem, MullerBrown

BUDGET = 10_000


@dataclass(frozen=True)
class Plane:
    system: ModelSystem
    starts: Any
    target: Target = field(default_factory=Target)

    @property
    def engine(self) -> Engine:
        return ModelEngine(self.system)

    @property
    def states(self) -> dict[str, Any]:
        return self.system.state_expressions

    @cached_property
    def rate(self) -> float:
        return self.system.reference().rate()


class HighShells(Shells, Engine):
    """The shells in 12 dimensions, with a barrier of 12 kT. No linear coordinate sees it."""

    dt, height, target = 0.01, 12, Target()
    starts = np.outer([2, 4], np.eye(Shells.dimensions)[0])

    @property
    def engine(self) -> Engine:
        return self

    @property
    def states(self) -> dict[str, Any]:
        def radius(x: np.ndarray) -> np.ndarray:
            return np.linalg.norm(x, axis=1)

        return {"A": lambda x: radius(x) < self.a, "B": lambda x: radius(x) > self.b}

    def advance(self, starts: np.ndarray, n_frames: int, seed: int) -> np.ndarray:
        rng, path, steps = np.random.default_rng(seed), [starts], round(self.dt / STEP)
        for _ in range(n_frames * steps):
            path.append(self.step(path[-1], rng))
        return np.stack(path[::steps], axis=1, dtype=np.float32)


class Inertia(Engine):
    """A unit mass in 6(x² − 1)² at kT = 1. The features hide its velocity."""

    dt, step, target = 0.05, 0.01, Target()
    feature_columns, starts = ["x0"], [(-1, 0), (1, 0)]
    states = {"A": "x0 < -0.8", "B": "x0 > 0.8"}  # noqa: RUF012

    def __init__(self, friction: float) -> None:
        self.friction = friction

    @property
    def engine(self) -> Engine:
        return self

    def advance(self, starts: np.ndarray, n_frames: int, seed: int) -> np.ndarray:
        rng, (x, v), path = np.random.default_rng(seed), starts.T, [starts]
        kept = np.exp(-self.friction * self.step)
        for _ in range(n_frames):
            for _ in range(round(self.dt / self.step)):
                v = v - self.step * 24 * x * (x * x - 1)
                kicked = kept * v + np.sqrt(1 - kept**2) * rng.standard_normal(len(x))
                x, v = x + self.step * (v + kicked) / 2, kicked
            path.append(np.column_stack([x, v]))
        return np.stack(path, axis=1, dtype=np.float32)

    @cached_property
    def rate(self) -> float:
        """From thousands of transitions in long runs, both ways."""
        walkers = self.advance(np.tile(self.starts, (2500, 1)), 200, 10**6)[:, -1]
        sides, count, n_frames = np.sign(walkers[:, 0]), 0, 8000
        for frame in range(n_frames):
            walkers = self.advance(walkers, 1, frame)[:, -1]
            has_arrived = sides * walkers[:, 0] < -0.8
            sides, count = np.where(has_arrived, -sides, sides), count + has_arrived.sum()
        return float(count / (len(walkers) * n_frames * self.dt))


_ENDS = [(-0.55, 1.45), (0.6, 0.02)]
PLANES = {
    "muller_brown_2": Plane(MullerBrown(2), _ENDS, Target(0.05)),
    "muller_brown_4": Plane(MullerBrown(4), _ENDS, Target(0.15)),
    "irreversible": Plane(CirculatingWells(3), [(1, 0), (-0.5, -0.866)]),
    "two_channels": Plane(TwoChannels(3), [(-1, 0), (1, 0)]),
}
# The rivals do not run on these.
FURTHER: dict[str, Any] = {
    "deep_intermediate": Plane(MullerBrown(3, deep=True), _ENDS),
    "shells": HighShells(),
    "inertia": Inertia(1),
    "low_friction": Inertia(0.3),
}
