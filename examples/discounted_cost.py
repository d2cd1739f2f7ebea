"""A problem and a network of your own. Run this file to write data for discounted_cost.yaml."""

import numpy as np
from torch import Tensor, nn

from isi_lightning import Network, Prediction


class DiscountedCost(Prediction):
    """u(x) = E[∫ exp(−discount·t) X(t)² dt], over all time."""

    name = "discounted_cost"
    bounds = (0.0, float("inf"))

    def __init__(self, discount: float = 1.0) -> None:
        self.discount = discount

    def reward(self, features: Tensor, states: dict[str, Tensor]) -> Tensor:
        return features[:, 0] ** 2


class ResidualNetwork(Network):
    def __init__(self, width: int = 32, blocks: int = 2) -> None:
        self.width, self.blocks = width, blocks

    def build(self, n_inputs: int, n_outputs: int) -> nn.Module:
        blocks = [Block(self.width) for _ in range(self.blocks)]
        first, last = nn.Linear(n_inputs, self.width), nn.Linear(self.width, n_outputs)
        return nn.Sequential(first, *blocks, last)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.branch(x)


def simulate(paths: int = 10_000, frames: int = 11, dt: float = 0.05) -> np.ndarray:
    """Short paths of dX = −X dt + √2 dW, started far from equilibrium."""
    rng, decay = np.random.default_rng(0), np.exp(-dt)
    x = [rng.uniform(-4, 4, paths)]
    for _ in range(frames - 1):
        x.append(decay * x[-1] + np.sqrt(1 - decay**2) * rng.standard_normal(paths))
    return np.stack(x, axis=1)[..., None]


def exact(x: np.ndarray, discount: float, dt: float = 0.05) -> np.ndarray:
    """E[X(t)²] = 1 + (x² − 1)·exp(−2t), summed over frames as the reward is."""
    return dt / -np.expm1(-discount * dt) + (x**2 - 1) * dt / -np.expm1(-(discount + 2) * dt)


if __name__ == "__main__":
    np.save("ou.npy", simulate())
    print("Wrote ou.npy")
