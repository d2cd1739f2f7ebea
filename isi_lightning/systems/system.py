"""The base class of model systems: an overdamped diffusion in the plane, and its simulator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.pairs.frames import Frames
from isi_lightning.systems.shapes import Ellipse

if TYPE_CHECKING:
    from isi_lightning.references.grid import GridReference

Box = tuple[tuple[float, float], tuple[float, float]]

# Paths integrated together: the working arrays of a step then fit in the processor's cache.
_BLOCK = 12_500


class ModelSystem(ABC):
    """dX = (c(X) − ∇V(X)) dt + √(2/β) dW. Positions are arrays of shape (..., 2).

    A subclass gives :meth:`potential`, ``regions``, ``start_box`` and ``grid_box``.

    Attributes:
        regions: the states ``"A"`` and ``"B"``.
        start_box, start_ceiling: paths start uniformly in the box, where V is below the ceiling.
        grid_box, grid_ceiling, grid_spacing: the sites of the exact solution.
        time_step: of the Euler–Maruyama integrator.
        steps, lag: a suitable path length, and a lag in frames when five frames are saved.
        feature_columns: the columns of :meth:`simulate`'s result that a method may see.
        position_columns: the columns that hold the position.
    """

    regions: dict[str, Ellipse]
    start_box: Box
    start_ceiling: float = np.inf
    grid_box: Box
    grid_ceiling: float = np.inf
    grid_spacing: float = 0.0125
    time_step: float = 1e-3
    steps: int = 1000
    lag: int = 2
    feature_columns: tuple[str, ...] = ("x0", "x1")
    position_columns: tuple[str, ...] = ("x0", "x1")

    def __init__(self, beta: float = 1.0) -> None:
        if not 0 < beta < np.inf:
            raise InputError(f"beta must be a positive number, not {beta}")
        self.beta = float(beta)

    @abstractmethod
    def potential(self, x: np.ndarray) -> np.ndarray:
        """V at each position."""

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """∇V, by central differences unless a subclass gives the formula."""
        h = 1e-5
        slopes = [self.potential(x + step) - self.potential(x - step) for step in h * np.eye(2)]
        return np.stack(slopes, axis=-1) / (2 * h)

    def circulation(self, x: np.ndarray) -> np.ndarray | None:
        """The part c of the drift that is not a gradient; None for a reversible system."""
        return None

    def drift(self, x: np.ndarray) -> np.ndarray:
        circulation = self.circulation(x)
        return -self.gradient(x) if circulation is None else circulation - self.gradient(x)

    def states(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Which positions lie in each state."""
        return {name: region.contains(x) for name, region in self.regions.items()}

    @property
    def state_expressions(self) -> dict[str, str]:
        """The states, as expressions over the columns of :meth:`simulate`'s result."""
        return {name: r.expression(self.position_columns) for name, r in self.regions.items()}

    def in_start_region(self, x: np.ndarray) -> np.ndarray:
        low, high = np.transpose(self.start_box)
        return np.all((low < x) & (x < high), axis=-1) & (self.potential(x) < self.start_ceiling)

    def observe(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The saved columns for these positions: the features first, the position last."""
        return x

    def locate(self, features: np.ndarray) -> np.ndarray:
        """The positions that gave these features."""
        return features

    def reference(self) -> "GridReference":
        """The exact solution. It is kept, so each quantity is solved for once."""
        return self._grid

    @cached_property
    def _grid(self) -> "GridReference":
        from isi_lightning.references.grid import GridReference

        return GridReference(self)

    def frame_time(self, steps: int, n_frames: int = 5) -> float:
        """The time between saved frames."""
        if n_frames < 2:
            raise InputError(f"a path needs at least 2 frames, not {n_frames}")
        if steps < 1 or steps % (n_frames - 1):
            raise InputError(
                f"{n_frames} equally spaced frames need a number of steps that is a positive "
                f"multiple of {n_frames - 1}, not {steps}"
            )
        return round(self.time_step * (steps // (n_frames - 1)), 12)

    def simulate(
        self,
        n_paths: int,
        steps: int,
        n_frames: int = 5,
        stop: Sequence[str] = ("A", "B"),
        seed: int = 0,
    ) -> np.ndarray:
        """Short paths from the start region: float32, paths × frames × columns.

        The start is the first frame. A path that is in a state named in ``stop`` at any step,
        saved or not, stays where it is.
        """
        self.frame_time(steps, n_frames)
        if n_paths < 1:
            raise InputError(f"the number of paths must be at least 1, not {n_paths}")
        if seed < 0:
            raise InputError(f"the seed must not be negative, and is {seed}")
        if unknown := sorted(set(stop) - set(self.regions)):
            raise InputError(f"cannot stop at {unknown}: the states are {sorted(self.regions)}")
        rng = np.random.default_rng(seed)
        starts = self._draw_starts(n_paths, rng)
        stride = steps // (n_frames - 1)
        paths = np.empty((n_paths, n_frames, 2), np.float32)
        paths[:, 0] = starts
        with np.errstate(over="ignore", invalid="ignore"):
            for first in range(0, n_paths, _BLOCK):
                block = paths[first : first + _BLOCK]
                for frame in range(1, n_frames):
                    block[:, frame] = self.advance(block[:, frame - 1], stride, stop, rng)
        if not np.isfinite(paths).all():
            raise InputError(
                f"paths diverged: the time step {self.time_step} is too long for this potential "
                f"at beta = {self.beta}"
            )
        observed = self.observe(paths, rng)
        for frame in range(1, n_frames):
            resting = self._stopped(paths[:, frame - 1].astype(np.float64), stop)
            observed[resting, frame] = observed[resting, frame - 1]
        return observed

    def frames(self, trajectories: np.ndarray, dt: float) -> Frames:
        """:meth:`simulate`'s result in the form that the method and the baselines take."""
        rows = trajectories.reshape(-1, trajectories.shape[-1])
        return Frames(
            features=np.ascontiguousarray(rows[:, : len(self.feature_columns)]),
            offsets=np.arange(0, len(rows) + 1, trajectories.shape[1], dtype=np.int64),
            states=self.states(rows[:, -2:].astype(np.float64)),
            dt=dt,
            time_unit="model",
            feature_names=self.feature_columns,
        )

    def identity(self) -> dict[str, Any]:
        """Flat JSON that names the system and its parameters."""
        parameters = {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, int | float | str) and not name.startswith("_")
        }
        low, high = np.transpose(self.start_box)
        probes = low + (high - low) * np.array([(0.31, 0.67), (0.73, 0.29)])
        # It notices most edits to a user's own potential.
        drift = ", ".join(f"{v:.5g}" for v in self.drift(probes).ravel())
        return {"system": type(self).__name__, **parameters, "drift": drift}

    def _draw_starts(self, n: int, rng: np.random.Generator) -> np.ndarray:
        low, high = np.transpose(self.start_box)
        starts = np.empty((0, 2))
        while len(starts) < n:
            trial = rng.uniform(low, high, (max(n, 10_000), 2))
            inside = self.in_start_region(trial)
            if not inside.any():
                raise InputError(f"V is nowhere below {self.start_ceiling} in {self.start_box}")
            starts = np.concatenate([starts, trial[inside]])
        return starts[:n]

    def _stopped(self, x: np.ndarray, stop: Sequence[str]) -> np.ndarray:
        stopped = np.zeros(len(x), bool)
        for name in stop:
            stopped |= self.regions[name].contains(x)
        return stopped

    def advance(
        self, starts: np.ndarray, steps: int, stop: Sequence[str], rng: np.random.Generator
    ) -> np.ndarray:
        """Where each path is after ``steps`` steps."""
        ends = starts.copy()
        moving = np.flatnonzero(~self._stopped(starts.astype(np.float64), stop))
        # Each coordinate is contiguous; the drift sees the transposed view.
        x = np.ascontiguousarray(starts[moving].T)
        kick = float(np.sqrt(2 * self.time_step / self.beta))
        for _ in range(steps):
            x += self.time_step * self.drift(x.T).T
            x += kick * rng.standard_normal(x.shape, dtype=np.float32)
            hits = np.flatnonzero(self._stopped(x.T, stop))
            if len(hits):
                # Confirmed in float64, in which the saved frames will be assigned to states.
                hits = hits[self._stopped(x.T[hits].astype(np.float64), stop)]
                ends[moving[hits]] = x.T[hits]
                keep = np.ones(len(moving), bool)
                keep[hits] = False
                moving, x = moving[keep], x.compress(keep, axis=1)
        ends[moving] = x.T
        return ends
