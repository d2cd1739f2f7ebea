"""Where the next runs start.

A start is the last frame of a recent run, drawn with some chance p. The new run inherits that
frame's weight over p, so the choice changes the noise and not the mean.
"""

import numpy as np

from isi_lightning.sampling.cells import Cells, Places
from isi_lightning.sampling.flows import TINY, Flows, labels_of, slices_of
from isi_lightning.sampling.guide import Guide
from isi_lightning.sampling.tree import A, B, Tree
from isi_lightning.sampling.window import Window

# Of the runs that do not search: for the rate, for the rate back, to keep every cell alive, and
# from frames that have just arrived, which show what falls between frames.
_SHARES = 0.85, 0.08, 0.05, 0.02
# A cell that has had no lucky run yet seems to need none. So this share goes by whole slices.
_POOLED = 0.5
# A region this much rarer than a transition lies on no channel that matters.
_NEGLIGIBLE = 1e-4
# The last few generations offer their frames, and so do each cell's last runs, however old.
_GENERATIONS, _FEWEST_RUNS = (5, 3), 20  # fewer with inertia


class Choice:
    """The frames on offer during one round.

    The committor knows only the channels that have been found. So the search for others goes by
    *regions*, which are drawn without it.

    Args:
        search: the share of the runs that start in the regions visited least.
    """

    def __init__(
        self,
        window: Window,
        cells: Cells,
        flows: Flows,
        regions: Cells,
        guide: Guide,
        search: float,
    ) -> None:
        self.cells, self.regions, self.guide, self.search = cells, regions, guide, search
        self.n, self.is_linked, tree, rows = flows.n, window.is_linked, window.tree, window.rows
        ends = self._regions_of(window.places.take(rows - window.offset), tree.side[rows])
        self.visits = np.bincount(ends, minlength=2 * len(regions))
        self.offer = {"row": rows, "first": flows.first, "last": flows.last, "region": ends}
        self.offer |= {"weight": tree.weight[rows], "age": tree.generation[rows]}
        if self.is_linked:
            self.mass = flows.mass.clip(min=TINY)
            self.spreads = [np.sqrt(flows.mean(flows.surprises(side) ** 2)) for side in (A, B)]
            self.least = _NEGLIGIBLE * max(flows.stationary @ tree.arrivals[rows, B], TINY)
            self._forget()

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Rows of the tree, and the new runs' weights. While exploring, all weigh the same."""
        first, last, region = (self.offer[name] for name in ("first", "last", "region"))
        novelty = 1 / np.sqrt(1 + self.visits)
        if self.is_linked:
            weight = self.offer["weight"]
            weight = (weight / np.bincount(first, weight)[first] * self.mass[first]).clip(min=TINY)
            matters = np.minimum(1, np.bincount(region, weight, len(novelty)) / self.least)
            if not self.spreads[B].any():  # no run has come back, so side B's weight is a guess
                matters[len(self.regions) :] = 1
            # A region's light frames lie on its far side, and its heavy ones carry the flux on.
            searching = _chances(region, novelty * matters, np.sqrt(weight))
            chances = _chances(last, self._needs(np.bincount(last, weight, self.n)), weight)
            chances = self.search * searching + (1 - self.search) * chances
        else:
            even, by_cell = np.ones(len(last)), 1 / np.sqrt(1 + np.bincount(first, None, self.n))
            chances = weight = _chances(region, novelty, even) + _chances(last, by_cell, even)
        # Evenly spaced draws give each cell its share to within one run.
        order = np.lexsort((region, last))
        ladder = chances[order].cumsum()
        picks = order[ladder.searchsorted((np.arange(size) + rng.random()) / size * ladder[-1])]
        self._picks = picks = rng.permutation(picks)
        return self.offer["row"][picks], (weight / chances)[picks]

    def add(self, tree: Tree, kept: np.ndarray) -> None:
        """The tree's last runs, from the last draw. ``kept`` are their places in that."""
        first = len(tree) - len(kept)
        runs, places = tree.after(first), self.guide.place(tree.ends(slice(first, None)))
        new = {"row": np.arange(first, len(tree))}
        new["region"] = self._regions_of(places, runs.side)
        new["first"] = self.offer["last"][self._picks[kept]]
        new["last"] = labels_of(self.cells.of(places), len(self.cells), runs.side, runs.is_fresh)
        new |= {"weight": runs.weight, "age": runs.generation}
        self.offer = {name: np.r_[values, new[name]] for name, values in self.offer.items()}
        self.visits += np.bincount(new["region"], minlength=len(self.visits))
        if self.is_linked:
            self._forget()

    def _regions_of(self, places: Places, side: np.ndarray) -> np.ndarray:
        """Each side searches for itself, or the heavier would take all the starts."""
        return self.regions.of(places) + side.astype(int) * len(self.regions)

    def _needs(self, mass: np.ndarray) -> np.ndarray:
        """A rate's variance is Σ (mass · spread)² / runs, least for runs ∝ mass · spread."""
        is_fresh = np.arange(self.n) % (self.n // 2) == self.n // 2 - 1
        needs, slices = [], slices_of(self.cells)
        in_slice = mass / np.bincount(slices, mass)[slices].clip(min=TINY)
        for own in (mass * spread for spread in self.spreads):
            pooled = in_slice * np.bincount(slices, own)[slices]
            needs.append((1 - _POOLED) * own + _POOLED * pooled)
        if not needs[B].any():  # no run has come back yet
            needs[B] = (mass > 0) * (np.arange(self.n) >= self.n // 2)
        needs += [np.minimum(1, mass / self.least), is_fresh * (mass > 0)]
        return np.dot(_SHARES, [need / (need.sum() or 1) for need in needs])

    def _forget(self) -> None:
        """By age and start alone: to go by where a run ended would bias the weights."""
        first, age = self.offer["first"], self.offer["age"]
        order, later = np.argsort(first, kind="stable"), np.zeros(len(first), int)
        later[order] = np.bincount(first).cumsum()[first[order]] - np.arange(len(first))
        is_kept = (age > age[-1] - _GENERATIONS[self.guide.has_inertia]) | (later <= _FEWEST_RUNS)
        self.offer = {name: values[is_kept] for name, values in self.offer.items()}


def _chances(labels: np.ndarray, shares: np.ndarray, within: np.ndarray) -> np.ndarray:
    """For each frame, from a share for each label and a weight among the frames that have it."""
    chances = shares[labels] * (within / np.bincount(labels, within)[labels])
    return chances / max(chances.sum(), TINY)
