"""Cells for the sampler: slices of the committor's logit, each cut along the slow coordinates."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch

from isi_lightning.markov.cells import nearest

_THINNEST, _MOST_SLICES = 0.6, 32
_MOST_POINTS = 10_000


class Places(NamedTuple):
    """Frames as the guide sees them."""

    logit: np.ndarray
    slow: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Places":
        return Places(self.logit[rows], self.slow[rows])


@dataclass(frozen=True)
class Cells:
    """``slices`` gives each centre's. A frame belongs to the nearest centre of its own slice."""

    edges: np.ndarray
    centres: np.ndarray
    slices: np.ndarray

    @classmethod
    def draw(
        cls, places: Places, bounds: list[float], count: int, rng: np.random.Generator, far: bool
    ) -> Self:
        """Up to ``count``, sliced between the bounds.

        Each next centre is drawn by its squared distance from the others, or with ``far`` is the
        farthest frame. A slice that holds a whole well so gets many.
        """
        low, high = bounds
        n = int(np.clip((high - low) / _THINNEST, 1, min(_MOST_SLICES, count // 2)))
        edges = low + (high - low) * (np.arange(1, n) + rng.uniform(-0.5, 0.5)) / n
        logit, points = places.take(rng.permutation(len(places.logit))[:_MOST_POINTS])
        edges = edges[np.unique(np.searchsorted(edges, logit))[:-1]]  # no slice stays empty
        slices, gaps = np.searchsorted(edges, logit), np.full(len(points), np.inf)
        chosen = list(np.unique(slices, return_index=True)[1])
        for number in range(count):
            if number == len(chosen):
                if not (ladder := gaps.cumsum())[-1] > 0:  # every frame is a centre already
                    break
                luck = rng.random() * ladder[-1]
                chosen.append(gaps.argmax() if far else ladder.searchsorted(luck))
            own = np.flatnonzero(slices == slices[chosen[number]])
            distances = np.square(points[own] - points[chosen[number]]).sum(axis=1)
            gaps[own] = np.minimum(gaps[own], distances)
        return cls(edges, points[chosen], slices[chosen])

    def __len__(self) -> int:
        return len(self.centres)

    def of(self, places: Places) -> np.ndarray:
        slices, labels = np.searchsorted(self.edges, places.logit), np.zeros(len(places.logit), int)
        for number in range(len(self.edges) + 1):
            rows, own = np.flatnonzero(slices == number), np.flatnonzero(self.slices == number)
            if len(rows):
                points, centres = map(torch.from_numpy, (places.slow[rows], self.centres[own]))
                labels[rows] = own[nearest(points, centres).numpy()]
        return labels
