"""Schedules for α, which mixes the operator with the identity: (1 − α)·I + α·A."""


class Damping:
    """The base class of schedules."""

    def __call__(self, iteration: int) -> float:
        """α, in (0, 1], for an outer iteration. They count from 1 in each stage."""
        raise NotImplementedError


class InverseSqrt(Damping):
    """α = 1 before iteration σ, and 1 / √(s + 1 − σ) from there on.

    Args:
        sigma: the iteration σ at which damping begins.
    """

    def __init__(self, sigma: int = 100) -> None:
        self.sigma = sigma

    def __call__(self, iteration: int) -> float:
        return max(1, iteration + 1 - self.sigma) ** -0.5
