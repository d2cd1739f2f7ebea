"""An irreversible system: three wells on a ring, stirred anticlockwise."""

import numpy as np

from isi_lightning.systems.shapes import Bump, Ellipse, bump_gradient, bump_potential
from isi_lightning.systems.system import ModelSystem

_WELLS = (
    Bump(-6.5, (1.0, 0.0), (-4.0, 0.0, -4.0)),
    Bump(-6.0, (-0.5, 0.866), (-4.0, 0.0, -4.0)),
    Bump(-6.0, (-0.5, -0.866), (-4.0, 0.0, -4.0)),
)
_STIFFNESS = 5.0


class CirculatingWells(ModelSystem):
    """Paths mostly visit A, a third well and B in that order, so the slowest modes oscillate.

    Args:
        beta: the inverse temperature.
        stirring: the angular velocity of the drift about the origin.
    """

    start_box = ((-1.6, 1.6), (-1.6, 1.6))
    start_ceiling = 6.0
    grid_box = ((-2.0, 2.0), (-2.0, 2.0))
    grid_ceiling = 30.0
    steps = 800

    def __init__(self, beta: float = 1.0, stirring: float = 1.5) -> None:
        super().__init__(beta)
        self.stirring = float(stirring)
        self.regions = {"A": Ellipse((1.0, 0.0), 0.09), "B": Ellipse((-0.5, -0.866), 0.09)}

    def potential(self, x: np.ndarray) -> np.ndarray:
        ring = x[..., 0] ** 2 + x[..., 1] ** 2 - 1
        return _STIFFNESS * ring**2 + bump_potential(_WELLS, x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        ring = x[..., 0] ** 2 + x[..., 1] ** 2 - 1
        return 4 * _STIFFNESS * ring[..., None] * x + bump_gradient(_WELLS, x)

    def circulation(self, x: np.ndarray) -> np.ndarray:
        turned = np.empty_like(x)
        turned[..., 0], turned[..., 1] = -self.stirring * x[..., 1], self.stirring * x[..., 0]
        return turned
