"""The two Müller–Brown potentials of Strahan et al. (2023)."""

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.systems.shapes import Bump, Ellipse, bump_gradient, bump_potential
from isi_lightning.systems.system import ModelSystem

_WELL_A = Bump(-170 / 20, (-0.5, 1.5), (-6.5, 11.0, -6.5))
_WALL = Bump(15 / 20, (-1.0, 1.0), (0.7, 0.6, 0.7))
_STANDARD = (
    Bump(-200 / 20, (1.0, 0.0), (-1.0, 0.0, -10.0)),
    Bump(-100 / 20, (-0.27, 0.5), (-1.0, 0.0, -10.0)),
)
_DEEP = (
    Bump(-250 / 20, (1.0, 0.0), (-1.0, 0.0, -10.0)),
    Bump(-150 / 20, (-0.29, 0.5), (-3.0, 0.0, -30.0)),
)


class MullerBrown(ModelSystem):
    """Two wells, A and B, joined by a curved path through an intermediate.

    Args:
        beta: the inverse temperature.
        deep: deepen the intermediate and B, so that the intermediate is long-lived too.
        b_coefficient: c in B = {(x0 − 0.6)² + c·(x1 − 0.02)² < 0.2}. The paper prints 0.5; its
            authors' code has 5.
    """

    start_box = ((-1.5, 1.0), (-0.5, 2.5))
    start_ceiling = 12.0
    # Wider than the paper's grid, which cuts off a shoulder that paths reach and with it a mode.
    grid_box = ((-3.0, 1.75), (-1.25, 3.25))
    grid_ceiling = 40.0

    def __init__(self, beta: float = 2.0, deep: bool = False, b_coefficient: float = 0.5) -> None:
        super().__init__(beta)
        if not 0 < b_coefficient < np.inf:
            raise InputError(f"b_coefficient must be a positive number, not {b_coefficient}")
        self.deep = deep
        self.b_coefficient = float(b_coefficient)
        self.regions = {
            "A": Ellipse((-0.5, 1.5), 0.3, (6.5, -11.0, 6.5)),
            "B": Ellipse((0.6, 0.02), 0.2, (1.0, 0.0, self.b_coefficient)),
        }
        self._bumps = (*(_DEEP if deep else _STANDARD), _WELL_A, _WALL)

    def potential(self, x: np.ndarray) -> np.ndarray:
        return bump_potential(self._bumps, x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return bump_gradient(self._bumps, x)
