"""A system whose two slow coordinates must be found among many badly scaled ones."""

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.systems.shapes import Bump, Ellipse, bump_gradient, bump_potential
from isi_lightning.systems.system import ModelSystem

_BUMPS = (
    Bump(-5.0, (-1.0, -0.4), (-1.5, 0.0, -1.5)),
    Bump(-5.0, (1.0, -0.4), (-1.5, 0.0, -1.5)),
    Bump(-4.5, (0.0, 1.1), (-2.0, 0.0, -2.0)),
    Bump(3.0, (0.0, -0.2), (-2.0, 0.0, -2.0)),
)


class HiddenWells(ModelSystem):
    """Three wells in a plane that is seen only through a mixture with noise.

    The position and ``n_features − 2`` standard normal numbers, drawn afresh for each frame, are
    rotated together. Each column is then scaled by 0.01 to 100 and shifted. Two more columns hold
    the position itself: they define the states and must be left out of the features.

    Args:
        beta: the inverse temperature.
        n_features: the number of mixed columns.
        mixing_seed: fixes the rotation, scales and shifts.
    """

    start_box = ((-2.0, 2.0), (-1.5, 2.0))
    start_ceiling = 3.0
    grid_box = ((-2.8, 2.8), (-2.8, 2.8))
    grid_ceiling = 20.0
    grid_spacing = 0.02
    steps = 1000

    def __init__(self, beta: float = 1.5, n_features: int = 60, mixing_seed: int = 0) -> None:
        super().__init__(beta)
        if n_features < 2:
            raise InputError(f"n_features must be at least 2, not {n_features}")
        self.n_features = n_features
        self.mixing_seed = mixing_seed
        self.regions = {"A": Ellipse((-1.0, -0.4), 0.16), "B": Ellipse((1.0, -0.4), 0.16)}
        names = tuple(f"x{i}" for i in range(n_features + 2))
        self.feature_columns, self.position_columns = names[:-2], names[-2:]
        rng = np.random.default_rng(mixing_seed)
        self._rotation = np.linalg.qr(rng.standard_normal((n_features, n_features)))[0]
        self._scales = rng.permutation(np.logspace(-2, 2, n_features))
        self._shifts = rng.uniform(-20, 20, n_features) * self._scales

    def potential(self, x: np.ndarray) -> np.ndarray:
        return 0.25 * (x[..., 0] ** 4 + x[..., 1] ** 4) + bump_potential(_BUMPS, x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return x * x * x + bump_gradient(_BUMPS, x)

    def observe(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        positions = x.reshape(-1, 2).astype(np.float32)
        sources = rng.standard_normal((len(positions), self.n_features), dtype=np.float32)
        sources[:, :2] = positions
        features = sources @ (self._rotation * self._scales).astype(np.float32)
        features += self._shifts
        return np.hstack([features, positions]).reshape(*x.shape[:-1], -1)

    def locate(self, features: np.ndarray) -> np.ndarray:
        rotated = (features[..., : self.n_features] - self._shifts) / self._scales
        return rotated @ self._rotation[:2].T
