"""How the budget is cut into runs, generations and rounds."""

import math
from dataclasses import dataclass

from isi_lightning.errors import InputError

_USUAL_RUNS, _MOST_RUNS = 250_000, 1_000_000
_MOST_DISK, _MOST_MEMORY = 50e9, 2e9  # bytes of restarts, and of features
_SMALLEST_GENERATION, _FEWEST_GENERATIONS = 32, 10
# A round adds a fifth to the runs so far, until the budget has room for only fifteen such.
_GROWTH, _FULL_ROUNDS = 0.2, 15
_GENERATIONS_EXPLORING, _GENERATIONS_LINKED = 3, 8
_MOST_GENERATIONS = 200
_FEWEST_RUNS = 20_000  # that longer runs must leave in the budget
_SETTLED_BY = 0.5  # the share of the budget after which the runs keep their length


@dataclass(frozen=True)
class Plan:
    """``frames`` is the budget; the others are the bytes that a run leaves behind."""

    frames: int
    restart_bytes: int
    feature_bytes: int

    def __post_init__(self) -> None:
        if self.frames < (least := _SMALLEST_GENERATION * _FEWEST_GENERATIONS):
            raise InputError(
                f"the budget holds {self.frames:,} frames, and sampling takes at least {least}. "
                "Raise it, or shorten dt"
            )

    @property
    def most_runs(self) -> int:
        room = min(_MOST_DISK / self.restart_bytes, _MOST_MEMORY / self.feature_bytes)
        return int(max(1000, min(_MOST_RUNS, self.frames, room)))

    @property
    def first_length(self) -> int:
        return math.ceil(self.frames / min(_USUAL_RUNS, self.most_runs))

    def next_length(self, length: int, factor: float, spent: int) -> int:
        """The frames of a run, if they would best change by this factor."""
        if spent < _SETTLED_BY * self.frames and factor != 1:
            length = min(math.ceil(length * factor), max(length, self.frames // _FEWEST_RUNS))
        return max(length, math.ceil(self.frames / self.most_runs))

    def generations(
        self, length: int, spent: int, is_linked: bool, memory: float = 1.0
    ) -> list[int]:
        """The number of runs in each of the next round's. None are left once it is spent."""
        size = max(_SMALLEST_GENERATION, self.frames // length // 2000)
        # Weights settle only as paths forget, which takes ``memory`` generations.
        count = int(min(max(_GENERATIONS_LINKED, 2 * memory), _MOST_GENERATIONS))
        if is_linked:
            runs = min(_GROWTH * spent, self.frames / _FULL_ROUNDS) / length
            count = max(_GENERATIONS_LINKED, min(count, int(runs / size)))
            size = max(size, int(runs / count))
        else:  # a long search must not take thousands of rounds
            size, count = max(size, spent // length // 60), _GENERATIONS_EXPLORING
        left = max(0, self.frames - spent) // length
        if left < 1.5 * size * count:
            count = min(count, left // _SMALLEST_GENERATION)
            return [(left + i) // count for i in range(count)]
        return [size] * count
