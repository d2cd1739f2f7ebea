"""The runs so far. Each starts where an earlier one ended, so they form a family tree."""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np

A, B, OUTSIDE = 0, 1, -1


class Moving(NamedTuple):
    """Frames, with those that their runs started from. The two show how they are moving."""

    now: np.ndarray
    before: np.ndarray


class _Room(np.ndarray):
    """An array that a tree may grow into."""


@dataclass(frozen=True)
class Tree:
    """A row for each run. The user's starts come first, as runs of no frames.

    A frame's *side* is the state that its line of ancestors visited last.

    Attributes:
        parent: the run from whose last frame this one started.
        weight: the share of the stationary process that the start stood for, times the number of
            runs in its generation.
        generation, round: runs that were launched together, and chosen with one guide.
        features, state, side: of the last frame. ``state`` is ``A``, ``B`` or ``OUTSIDE``.
        is_fresh: whether the side changed with the last frame.
        arrivals, frames: runs × 2; the changes to each side, and the frames spent on it.
        stays: whether a later frame lies in the state of the start's side.
    """

    parent: np.ndarray
    weight: np.ndarray
    generation: np.ndarray
    round: np.ndarray
    features: np.ndarray
    state: np.ndarray
    side: np.ndarray
    is_fresh: np.ndarray
    arrivals: np.ndarray
    frames: np.ndarray
    stays: np.ndarray

    @classmethod
    def of_paths(
        cls,
        parent: np.ndarray,
        weight: np.ndarray,
        when: tuple[int, int],
        side: np.ndarray,
        states: np.ndarray,
        features: np.ndarray,
    ) -> Self:
        """``side`` is each start's, and ``states`` is runs × the frames after the start."""
        marks = np.column_stack([side, states]).astype(np.int8)
        last = np.maximum.accumulate((marks != OUTSIDE) * np.arange(marks.shape[1]), axis=1)
        sides = np.take_along_axis(marks, last, axis=1)
        changes = sides[:, 1:] != sides[:, :-1]

        def by_side(counted: np.ndarray, of: np.ndarray) -> np.ndarray:
            return np.stack([(counted & (of == s)).sum(1, dtype=np.int32) for s in (A, B)], 1)

        return cls(
            parent,
            weight,
            np.full(len(parent), when[0], np.int32),
            np.full(len(parent), when[1], np.int32),
            features,
            state=marks[:, -1],
            side=sides[:, -1],
            is_fresh=changes[:, -1:].any(axis=1),
            arrivals=by_side(changes, sides[:, 1:]),
            frames=by_side(np.ones_like(changes), sides[:, :-1]),
            stays=(states == marks[:, :1]).any(axis=1),
        )

    @classmethod
    def of_starts(cls, features: np.ndarray, state: np.ndarray) -> Self:
        n = len(state)
        return cls.of_paths(np.arange(n), np.ones(n), (0, 0), state, np.zeros((n, 0)), features)

    @classmethod
    def joined(cls, trees: "list[Tree]") -> Self:
        return cls(*(np.concatenate([getattr(t, f.name) for t in trees]) for f in fields(cls)))

    def extended(self, runs: "Tree") -> "Tree":
        """With spare room behind the arrays, so that a generation does not copy them all."""
        grown = {}
        for name, old in vars(self).items():
            end, room = len(old) + len(runs), old.base
            if not (isinstance(room, _Room) and len(room) >= end):
                room = _Room((int(1.3 * end), *old.shape[1:]), old.dtype)
                room[: len(old)] = old
            room[len(old) : end] = getattr(runs, name)
            grown[name] = np.ndarray((end, *old.shape[1:]), old.dtype, buffer=room)
        return Tree(**grown)

    def ends(self, rows: np.ndarray | slice) -> Moving:
        """The last frames of these runs."""
        return Moving(self.features[rows], self.features[self.parent[rows]])

    def after(self, first: int) -> "Tree":
        return Tree(*(values[first:] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.parent)

    def latest(self, share: float, most: int | None = None) -> np.ndarray:
        """The rows of the last runs, in whole generations."""
        count = int(np.ceil(min(share * len(self), most or len(self))))
        first = max(self.generation[-count], 1)
        return np.arange(np.searchsorted(self.generation, first), len(self))
