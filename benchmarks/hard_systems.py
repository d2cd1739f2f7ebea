"""Systems on which slow linear coordinates, or a plain fit, miss the reaction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from isi_lightning.pairs.frames import Frames
from isi_lightning.references.counting import count_transitions
from isi_lightning.systems import Ellipse, ModelSystem, MullerBrown

STEP = 1e-3


@dataclass(frozen=True)
class Paths:
    """``features`` is paths × frames × features. The states are labels, and no features."""

    features: np.ndarray
    states: dict[str, np.ndarray]
    dt: float


class InThePlane:
    """A model system as it is. Its grid gives the exact answers."""

    def __init__(self, system: ModelSystem) -> None:
        self.system = system

    def simulate(self, n: int, steps: int, frames: int, stop: tuple[str, ...], seed: int) -> Paths:
        plane, dt = self.system.simulate(n, steps, frames, stop, seed), steps * STEP / (frames - 1)
        features = self.observe(plane, dt, np.random.default_rng([seed, 1]))
        return Paths(features.astype(np.float32), self.system.states(plane.astype(float)), dt)

    def observe(self, plane: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        return plane

    @cached_property
    def committor(self) -> tuple[np.ndarray, np.ndarray]:
        """Frames outside the states, and the exact values there."""
        grid = self.system.reference()
        outside = ~(grid.states["A"] | grid.states["B"])
        points = self.observe(grid.points[outside, None], 1.0, np.random.default_rng(0))
        return points[:, 0].astype(np.float32), grid.committor()[outside]

    @cached_property
    def mfpt(self) -> float:
        return self.system.reference().mean_mfpt()

    @cached_property
    def rate(self) -> float:
        return self.system.reference().rate()


class Bystanders(InThePlane):
    """Beside Ornstein–Uhlenbeck coordinates with times from 2 to 50, all mixed by a rotation."""

    def __init__(self, system: ModelSystem | None = None, count: int = 20) -> None:
        super().__init__(system or MullerBrown(1.5))
        self.times = np.geomspace(2, 50, count)
        self.rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(count + 2,) * 2)).Q

    def observe(self, plane: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        others, decay = (
            rng.normal(size=(*plane.shape[:2], len(self.times))),
            np.exp(-dt / self.times),
        )
        for t in range(1, plane.shape[1]):
            others[:, t] = decay * others[:, t - 1] + np.sqrt(1 - decay**2) * others[:, t]
        return np.concatenate([plane, others], axis=2) @ self.rotation


class Shells:
    """Diffusion in 12 dimensions, with the free energy 4((r − 3)² − 1)² in the radius."""

    dimensions, a, b, height = 12, 2.1, 3.9, 4

    def simulate(self, n: int, steps: int, frames: int, stop: tuple[str, ...], seed: int) -> Paths:
        rng = np.random.default_rng(seed)
        x, saved = self._at(rng.uniform(1.7, 4.3, n), rng), []
        for step in range(steps + 1):
            if step % (steps // (frames - 1)) == 0:
                saved.append(x)
            x = self.step(x, rng)
        paths = np.stack(saved, axis=1, dtype=np.float32)
        r = np.linalg.norm(paths, axis=2)
        return Paths(paths, {"A": r < self.a, "B": r > self.b}, steps * STEP / (frames - 1))

    @cached_property
    def committor(self) -> tuple[np.ndarray, np.ndarray]:
        r = np.linspace(self.a, self.b, 5000)
        resistance = cumulative_trapezoid(1 / self._density(r), r, initial=0)
        return self._at(r, np.random.default_rng(0)).astype(np.float32), resistance / resistance[-1]

    @cached_property
    def mfpt(self) -> float:
        r = np.linspace(1, self.b, 20_000)
        density = self._density(r)
        climb = cumulative_trapezoid(
            cumulative_trapezoid(density, r, initial=0) / density, r, initial=0
        )
        return float(np.average(climb[-1] - climb, weights=density * (r < self.a)))

    @cached_property
    def rate(self) -> float:
        r = np.linspace(1, 5, 40_000)
        density = self._density(r)
        resistance = cumulative_trapezoid(((self.a < r) & (r < self.b)) / density, r, initial=0)
        return 1 / np.trapezoid(density * (resistance[-1] - resistance), r)

    def step(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        r = np.linalg.norm(x, axis=1, keepdims=True)
        slope = 4 * self.height * (r - 3) * ((r - 3) ** 2 - 1) + (self.dimensions - 1) / r
        return x - STEP * slope * x / r + (2 * STEP) ** 0.5 * rng.standard_normal(x.shape)

    def _density(self, r: np.ndarray) -> np.ndarray:
        return np.exp(-self.height * ((r - 3) ** 2 - 1) ** 2)

    def _at(self, radii: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        directions = rng.standard_normal((len(radii), self.dimensions))
        return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


class TwoChannels(ModelSystem):
    """A ring with a well on each side. Its upper way is the lower, and the narrower."""

    regions = {"A": Ellipse((-1, 0), 0.06), "B": Ellipse((1, 0), 0.06)}  # noqa: RUF012
    start_box, start_ceiling, grid_box = ((-1.6, 1.6), (-1.6, 1.6)), 9.0, ((-2, 2), (-2, 2))
    grid_spacing = 0.02

    def potential(self, x: np.ndarray) -> np.ndarray:
        r = np.hypot(x[..., 0], x[..., 1])
        sine = x[..., 1] / np.sqrt(r * r + 0.01)
        return (12 + 6 * sine) * (r - 1) ** 2 + 5 * sine**2 - 0.5 * sine


class Sensors(Bystanders):
    """The plane and five bystanders, seen only through 120 saturating, noisy sensors."""

    def __init__(self) -> None:
        super().__init__(MullerBrown(1.5), count=5)
        rng = np.random.default_rng(2)
        self.gains, self.offsets = rng.normal(0, 0.6, (7, 120)), rng.normal(0, 0.7, 120)

    def observe(self, plane: np.ndarray, dt: float, rng: np.random.Generator) -> np.ndarray:
        clean = np.tanh(super().observe(plane, dt, rng) @ self.gains + self.offsets)
        return clean + 0.02 * rng.standard_normal(clean.shape)


class Langevin:
    """A unit mass in 3(x² − 1)² at kT = 1. Only its position is seen, with some noise perhaps.

    The exact answers come from counting in 2,000 long runs without the noise.
    """

    step = 0.01

    def __init__(self, friction: float, noise: float = 0.0, from_wells: bool = False) -> None:
        self.friction, self.noise, self.from_wells = friction, noise, from_wells

    def simulate(self, n: int, steps: int, frames: int, stop: tuple[str, ...], seed: int) -> Paths:
        rng, every = np.random.default_rng(seed), steps // (frames - 1)
        start = rng.choice([-1.0, 1.0], n) if self.from_wells else rng.uniform(-1.4, 1.4, n)
        x = self._run(start, frames, every, rng)
        x += self.noise * rng.standard_normal(x.shape)
        return Paths(x[..., None].astype(np.float32), self._states(x), every * self.step)

    @cached_property
    def rate(self) -> float:
        rng = np.random.default_rng(10**6)
        x = self._run(rng.choice([-1.0, 1.0], 2000), 4000, 10, rng)
        offsets = np.arange(0, x.size + 1, x.shape[1])
        frames = Frames(x.reshape(-1, 1), offsets, self._states(x.ravel()), dt=10 * self.step)
        return count_transitions(frames).rate

    def _states(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {"A": x < -0.7, "B": x > 0.7}

    def _run(self, x: np.ndarray, frames: int, every: int, rng: np.random.Generator) -> np.ndarray:
        v, saved, kept = rng.standard_normal(len(x)), [x], np.exp(-self.friction * self.step)
        for step in range(1, (frames - 1) * every + 1):
            v = v - self.step * 12 * x * (x * x - 1)
            kicked = kept * v + np.sqrt(1 - kept**2) * rng.standard_normal(len(x))
            x, v = x + self.step * (v + kicked) / 2, kicked
            if step % every == 0:
                saved.append(x)
        return np.stack(saved, axis=1)
