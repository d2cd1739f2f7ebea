"""The weighted runs as a chain on cells and sides.

If the runs' weights are stationary, this chain has the true flux whatever the cells are: no Markov
property is assumed of them. Good cells only lower the noise, and bring the weights to rest sooner.
"""

from functools import cached_property

import numpy as np

from isi_lightning.markov.chain import Chain, balance
from isi_lightning.sampling.cells import Cells
from isi_lightning.sampling.tree import OUTSIDE, A, B, Tree

# The chance that a run's end in a state counts as its outcome. Below 1, the committor goes on
# smoothly into the states, and tells their edges from their floors.
HOLD = 0.25
TINY = 1e-200
_LIGHTEST = 1e-13  # of a cell's weight; a way out that is less would be lost in rounding


def labels_of(cells: np.ndarray, n_cells: int, side: np.ndarray, fresh: np.ndarray) -> np.ndarray:
    """Each side has all the cells, and one more for the frames that have just come to it."""
    return side.astype(int) * (n_cells + 1) + np.where(fresh, n_cells, cells)


def slices_of(cells: Cells) -> np.ndarray:
    """For each label, one that its whole slice and side share. Unsliced cells stand alone."""
    own = np.r_[cells.slices if len(cells.edges) else np.arange(len(cells)), len(cells)]
    return np.r_[own, own + len(own)]


class Flows:
    """Of the runs in ``rows``. ``first`` and ``last`` label their two ends, from 0 to n − 1."""

    def __init__(
        self,
        tree: Tree,
        rows: np.ndarray,
        weight: np.ndarray,
        first: np.ndarray,
        last: np.ndarray,
        n: int,
    ) -> None:
        self.tree, self.rows, self.first, self.last, self.n = tree, rows, first, last, n
        self.n_runs = np.bincount(first, minlength=n)
        self.within = (weight / np.bincount(first, weight, n)[first]).clip(min=_LIGHTEST)
        self.sides = np.arange(n) // (n // 2)
        state = tree.state[tree.parent[rows]]
        visits = [np.bincount(first, (state == s) * weight, n) * (self.sides == s) for s in (A, B)]
        # Each side's heaviest cell within its state, if the side has been sampled.
        self.homes = {s: int(visits[s].argmax()) for s in (A, B) if visits[s].any()}

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of a value for each run, over the runs from each cell."""
        return np.bincount(self.first, self.within * values, self.n)

    def matrix(self, carried: np.ndarray | float = 1.0) -> np.ndarray:
        index = self.first * self.n + self.last
        return np.bincount(index, self.within * carried, self.n**2).reshape(self.n, self.n)

    @cached_property
    def mass(self) -> np.ndarray:
        """Each cell's stationary probability."""
        matrix, homes = self.matrix(), list(self.homes.values()) or [int(self.n_runs.argmax())]
        for home in homes:
            # A cell that has not been seen to lead home is taken to do so with its next run.
            stuck = ~_chain(matrix).leading_to(np.arange(self.n) == home)
            matrix[stuck, home] += 1 / (self.n_runs[stuck] + 1)
        used = np.flatnonzero((self.n_runs > 0) | (np.bincount(self.last, minlength=self.n) > 0))
        order = np.r_[homes[0], used[used != homes[0]]]
        within, mass = matrix[np.ix_(order, order)], np.zeros(self.n)
        mass[order] = balance(within / within.sum(axis=1, keepdims=True).clip(min=TINY))
        return mass

    @cached_property
    def stationary(self) -> np.ndarray:
        """Each run's share of the stationary process."""
        return self.mass[self.first] * self.within

    def rate(self, side: int) -> float:
        """From that side's state to the other, per frame."""
        time = self.stationary @ self.tree.frames[self.rows, side]
        return float(self.stationary @ self.tree.arrivals[self.rows, 1 - side] / (time or np.inf))

    def surprises(self, side: int) -> np.ndarray:
        """For each run: the transitions that it promises, less those expected from its start.

        To first order, the rate's error is the stationary mean of these over that of the frames.
        """
        if side not in self.homes:
            return np.zeros(len(self.rows))
        tree, rows = self.tree, self.rows
        gain = tree.arrivals[rows, 1 - side] - self.rate(side) * tree.frames[rows, side]
        is_own = self.sides[self.first] == side
        carried = is_own & (tree.side[rows] == side) & (self.last != self.homes[side])
        promise = self._gathered(gain * is_own, carried * 1.0)
        return is_own * (gain + carried * promise[self.last] - promise[self.first])

    def brief_share(self, side: int) -> float:
        """Of the transitions to a side, those that only one frame in its state shows."""
        tree, rows = self.tree, self.rows
        is_away = (self.sides[self.first] == side) & ~tree.stays[rows]
        is_back = tree.arrivals[rows, 1 - side] > 0
        returns = self._gathered((is_away & is_back) * 1.0, (is_away & ~is_back) * 1.0)
        return float(returns[(side + 1) * self.n // 2 - 1])

    def stuck_share(self, side: int) -> float:
        """Of a side's mass, that in cells which have not been seen to lead to either state."""
        mass, homes = self.mass * (self.sides == side), list(self.homes.values())
        is_free = _chain(self.matrix()).leading_to(np.isin(np.arange(self.n), homes))
        return float(mass[~is_free].sum() / max(mass.sum(), TINY))

    def committor_logits(self) -> np.ndarray:
        """NaN in cells from which the runs show only one outcome."""
        state = self.tree.state[self.rows]
        carried = 1 - HOLD * (state != OUTSIDE)
        to_a, to_b = self._gathered(HOLD * np.stack([state == A, state == B]), carried)
        with np.errstate(all="ignore"):
            return np.where(np.minimum(to_a, to_b) > TINY, np.log(to_b / to_a), np.nan)

    def _gathered(self, gains: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """u = gain + carried · u(end), on the cells."""
        matrix = self.matrix(carried)
        chain = Chain(np.column_stack([matrix, self.mean(1 - carried)]), stops=True, shift=1e-14)
        sums = np.stack([self.mean(gain) for gain in np.atleast_2d(gains)], axis=1)
        return chain.accumulate(sums).T.reshape(*gains.shape[:-1], self.n)


def _chain(matrix: np.ndarray) -> Chain:
    return Chain(np.pad(matrix, ((0, 0), (0, 1))), stops=True)
