"""What a model system knows exactly."""

from typing import Protocol

import numpy as np


class Reference(Protocol):
    """Exact answers at fixed sites. Methods solve on first use."""

    @property
    def points(self) -> np.ndarray:
        """The scoring sites as network inputs: float32, sites × features."""

    @property
    def states(self) -> dict[str, np.ndarray]:
        """Which sites lie in ``"A"`` and in ``"B"``."""

    def committor(self) -> np.ndarray:
        """The chance of reaching B before A, per site."""

    def mfpt(self) -> np.ndarray:
        """The mean first passage time to B, per site."""

    def spectrum(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The k − 1 slowest relaxation rates, and a real basis (sites × k) of their modes and 1."""
