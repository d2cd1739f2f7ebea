"""Targets, and Markdown tables of records. A failed fit or a missing value counts as the worst."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median

from benchmarks.runner import Record

FOLDS = 4


@dataclass(frozen=True)
class Target:
    """Bounds on a score's median. Lower is better, unless there is only a lower bound.

    Attributes:
        rivals: methods whose median on the same seeds is an upper bound.
    """

    high: float | None = None
    low: float | None = None
    rivals: tuple[str, ...] = ()

    @property
    def higher_is_better(self) -> bool:
        return self.low is not None and self.high is None

    def __str__(self) -> str:
        if self.rivals:
            return f"≤ {', '.join(self.rivals)}"
        if self.low is None:
            return "" if self.high is None else f"≤ {self.high:g}"
        return f"≥ {self.low:g}" if self.high is None else f"{self.low:g} to {self.high:g}"

    def median(self, values: Iterable[float | None]) -> float:
        return median(self._filled(values))

    def worst(self, values: Iterable[float | None]) -> float:
        if self.low is not None and self.high is not None:
            middle = (self.low + self.high) / 2
            return max(self._filled(values), key=lambda value: abs(value - middle))
        return (min if self.higher_is_better else max)(self._filled(values))

    def verdict(self, value: float) -> str:
        if self.low is None and self.high is None:
            return ""
        below = self.low is not None and value < self.low
        above = self.high is not None and value > self.high
        return "missed" if below or above or not math.isfinite(value) else "met"

    def _filled(self, values: Iterable[float | None]) -> list[float]:
        missing = -math.inf if self.higher_is_better else math.inf
        return [missing if value is None else value for value in values]


def select(records: Iterable[Record], case: str, method: str) -> list[Record]:
    return [r for r in records if (r["case"], r["method"]) == (case, method)]


def by_seed(records: Sequence[Record], score: str) -> dict[int, float | None]:
    """One value a seed: pooled over its folds, or at the lag that has the lowest median."""
    if lags := sorted({lag for record in records for lag in record.get("by_lag", {})}):
        scans = [
            {r["seed"]: r.get("by_lag", {}).get(lag, {}).get(score) for r in records}
            for lag in lags
        ]
        return min(scans, key=lambda values: Target().median(values.values()))
    values = {}
    for seed in dict.fromkeys(record["seed"] for record in records):
        folds = [record for record in records if record["seed"] == seed]
        if folds[0]["fold"] is None or len(folds) == FOLDS:
            values[seed] = _pooled(folds, score)
    return values


def median_of(records: Sequence[Record], name: str, method: str, score: str) -> float:
    return Target().median(by_seed(select(records, name, method), score).values() or [None])


def _pooled(folds: Sequence[Record], score: str) -> float | None:
    values = [fold.get("scores", {}).get(score) for fold in folds]
    if None in values:
        return None
    counts = [fold.get("counts", {}).get(score, 1) for fold in folds]
    power = 2 if score.endswith("rms") else 1
    total = sum(count * value**power for count, value in zip(counts, values, strict=True))
    return (total / sum(counts)) ** (1 / power)


def number(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "none"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def statuses(records: Iterable[Record]) -> str:
    counts = Counter("FAILED" if "error" in r else r.get("status") for r in records)
    return ", ".join(f"{count} {status}" for status, count in counts.most_common() if status)


COST_COLUMNS = ("Statuses", "Wall (s)", "CPU (s)", "Peak memory (MB)")


def cost(records: Sequence[Record]) -> list[str]:
    """The statuses, the median times of a fit, and the largest resident memory."""
    ended = [record for record in records if "error" not in record]
    if not ended:
        return [statuses(records), "", "", ""]
    times = [number(median(record[key] for record in ended)) for key in ("wall", "cpu")]
    return [statuses(records), *times, number(max(record["peak_mb"] for record in ended))]


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:], ""])
