"""The recent runs, as the guide sees them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from isi_lightning.sampling.cells import Cells, Places
from isi_lightning.sampling.flows import Flows, labels_of, slices_of
from isi_lightning.sampling.guide import Guide
from isi_lightning.sampling.tree import A, B, Tree

_FEWEST_CELLS, _MOST_CELLS, _RUNS_PER_CELL = 48, 240, 200
_FEWEST_ARRIVALS = 5  # one lucky line of runs would soon be lost again
_DRAWN_FROM = 20_000
_FLOOR = 0.2  # the share of a side's weight that lies below the first slice


@dataclass(frozen=True)
class Window:
    """The last runs of a tree. ``places`` begins at the row ``offset``, before any's parent."""

    tree: Tree
    rows: np.ndarray
    places: Places
    offset: int

    @classmethod
    def of(cls, tree: Tree, rows: np.ndarray, guide: Guide) -> Self:
        offset = int(tree.parent[rows].min())
        return cls(tree, rows, guide.place(tree.ends(slice(offset, None))), offset)

    def after(self, row: int) -> Self:
        """The part from this row on."""
        rows = self.rows[self.rows >= row]
        offset = int(self.tree.parent[rows].min())
        places = self.places.take(slice(offset - self.offset, None))
        return type(self)(self.tree, rows, places, offset)

    @property
    def is_linked(self) -> bool:
        return bool(self.tree.arrivals[self.rows, B].sum() >= _FEWEST_ARRIVALS)

    def logits(self) -> tuple[np.ndarray, np.ndarray]:
        """At each run's start, and at its end."""
        start, end = self.tree.parent[self.rows], self.rows
        return self.places.logit[start - self.offset], self.places.logit[end - self.offset]

    def draw_cells(self, rng: np.random.Generator) -> Cells:
        rows = self.rows[-_DRAWN_FROM:]
        places = self.places.take(rows - self.offset)
        bounds = list(np.quantile(places.logit, [0.002, 0.998]))
        for side, sign in ((A, 1), (B, -1)):
            # Slices on the far side of a well would tell nothing.
            if (is_own := self.tree.side[rows] == side).any() and self.is_linked:
                own = sign * places.logit[is_own]
                ladder = self.tree.weight[rows[is_own]][own.argsort()].cumsum()
                floor = np.sort(own)[ladder.searchsorted(_FLOOR * ladder[-1])]
                bounds[side] = sign * min(floor, np.quantile(own, _FLOOR))
        return Cells.draw(places, sorted(bounds), self._n_cells, rng, far=not self.is_linked)

    def draw_regions(self, rng: np.random.Generator) -> Cells:
        """Cells of about one size in the slow coordinates alone, out to the farthest frames."""
        places = self.places.take(self.rows[-_DRAWN_FROM:] - self.offset)
        return Cells.draw(places, [0, 0], max(self._n_cells, _MOST_CELLS // 2), rng, far=True)

    @property
    def _n_cells(self) -> int:
        return int(np.clip(len(self.rows) / _RUNS_PER_CELL, _FEWEST_CELLS, _MOST_CELLS))

    def flows(self, cells: Cells) -> Flows:
        tree, rows, kept = self.tree, self.rows, slice(self.offset, None)
        labels = labels_of(cells.of(self.places), len(cells), tree.side[kept], tree.is_fresh[kept])
        first, last = labels[tree.parent[rows] - self.offset], labels[rows - self.offset]
        n = 2 * len(cells) + 2
        # A round that overrated a slice's weight must not drown the other rounds there.
        slices = slices_of(cells)[first]
        groups, weight = (tree.round[rows] - tree.round[rows[0]]) * n + slices, tree.weight[rows]
        weight = weight / np.bincount(groups, weight)[groups] * np.bincount(groups)[groups]
        return Flows(tree, rows, weight, first, last, n)
