"""Cells in the learned subspace, and the chain whose slow spaces are split into states."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from isi_lightning.estimates.findings import MOST_TRAPPED
from isi_lightning.markov.cells import k_means, nearest
from isi_lightning.markov.chain import Chain, balance, count
from isi_lightning.metastable.sample import Sample, Windows

_MOST_CELLS, _FEWEST_CELLS, _PAIRS_A_CELL, _POINTS = 300, 24, 100, 20_000
_FAINT = 1e-6
_ROUNDS, _RANDOM_CELLS = 8, 200


def draw_cells(points: np.ndarray, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each point's k-means cell. The cells go where pairs start."""
    tensor = torch.from_numpy(points)
    some = tensor[rng.permutation(starts)[:_POINTS]]
    centres = k_means(some, int(np.clip(len(starts) // _PAIRS_A_CELL, _FEWEST_CELLS, _MOST_CELLS)))
    return nearest(tensor, centres).numpy()


def chain_of(cells: np.ndarray, windows: Windows) -> Chain:
    n = int(cells.max()) + 1
    return Chain(count(cells[windows.start], cells[windows.end], windows.weight, n), stops=False)


def rebalanced(points: np.ndarray, sample: Sample, rng: np.random.Generator) -> Sample:
    """With weights that are near the stationary ones within cells too, as for a rare MFPT.

    Starts that crowd a cell's upper edge would help paths up a high barrier, cell after cell.
    """
    pairs, weights, tensor = sample.forwards(1), sample.weights, torch.from_numpy(points)
    size = int(np.clip(len(pairs.start) // _PAIRS_A_CELL, _FEWEST_CELLS, _RANDOM_CELLS))
    for _ in range(_ROUNDS):
        cells = nearest(tensor, tensor[rng.choice(pairs.start, size)]).numpy()
        chain = chain_of(cells, pairs._replace(weight=weights[pairs.start]))
        if chain.trapped_share > MOST_TRAPPED:  # these cells cut the way over
            continue
        factors = np.where(chain.goal, chain.stationary_weights().clip(min=1e-12), 1e-3)
        weights = weights * np.sqrt(factors)[cells]
    return replace(sample, weights=weights)


@dataclass(frozen=True)
class CellChain:
    """``cells`` has each frame's row of ``matrix``, or −1 if its cell was left out."""

    cells: np.ndarray
    matrix: np.ndarray
    stationary: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.cells[self.cells >= 0])

    @classmethod
    def of(cls, cells: np.ndarray, sample: Sample, lag: int) -> Self:
        chain = chain_of(cells, sample.forwards(lag))
        # A few frames that happen never to come back are no state. Many are one.
        kept = (chain.mass > 0) & ~(chain.trapped & (chain.trapped_share < MOST_TRAPPED))
        counts = chain.counts[:, :-1][np.ix_(kept, kept)]
        # Faint links give a weight even to the parts that no path is seen to enter.
        mass = chain.mass[kept] / chain.mass.sum()
        counts = (
            counts + 1e-3 * counts.T * (counts == 0) + _FAINT * np.outer(chain.mass[kept], mass)
        )
        matrix = counts / counts.sum(1, keepdims=True)
        return cls(np.where(kept, kept.cumsum() - 1, -1)[cells], matrix, balance(matrix))
