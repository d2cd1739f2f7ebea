"""Where the data are thin, and the frames from which new short runs would help most.

The frames are grouped in cells. The mean change of the solution over one lag is known in a cell
to σ/√n, from n pairs. That error enters the answer once for each visit that the process makes to
the cell before it stops, so the cell adds (visits · σ)²/n to the answer's variance.
"""

from dataclasses import dataclass

import numpy as np

from isi_lightning.analysis.cells import PAIRS_PER_CELL, cells_of
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.markov import chain
from isi_lightning.pairs import stopping
from isi_lightning.pairs.frames import Frames
from isi_lightning.problems import Prediction
from isi_lightning.references import counting
from isi_lightning.runs import Run
from isi_lightning.views.excerpt import Excerpt, RowFunction, inputs_at, over_rows, values_of

_MOST_PAIRS = 200_000
# The new runs are taken to add this share to the data.
_GROWTH = 0.2


@dataclass(frozen=True)
class ThinData:
    """Rows of the data, with what each one's cell adds to the variance.

    Attributes:
        need: for each of ``rows``, its cell's share of the variance over its share of the pairs.
        picks: the rows to start new runs from, the most useful first.
        pick_share: each pick's cell's share of the variance.
        pick_pairs: that cell's share of the pairs.
        concentration: the share of the pairs in the neediest cells that give half the variance.
    """

    rows: np.ndarray
    need: np.ndarray
    picks: np.ndarray
    pick_share: np.ndarray
    pick_pairs: np.ndarray
    concentration: float


def thin_data_of(run: Run, data: PairDataModule, picks: int = 20) -> ThinData | None:
    """For a run's own answer. A rate or an MFPT depends on what a path from A visits before B."""
    frames, problem, excerpt = data.frames, run.solution.problem, Excerpt.of(data.frames)
    source, stop = getattr(problem, "source", None), np.zeros(len(excerpt.rows), bool)
    if len(run.solutions) == 3:
        source, target = problem.entered_states
        stop = counting.state_mask(excerpt.frames, target)
    elif isinstance(problem, Prediction):
        domain = over_rows(frames, lambda rows: problem.domain(*inputs_at(frames, rows)).numpy())
        stop = ~domain(excerpt.rows)
    solution, origin = values_of(run.solution, frames), excerpt.frames.states.get(source or "")
    return find_thin_data(frames, excerpt, data.lag_frames, solution, stop, origin, picks)


def find_thin_data(
    frames: Frames,
    excerpt: Excerpt,
    lag: int,
    solution: RowFunction,
    stop: np.ndarray,
    origin: np.ndarray | None = None,
    picks: int = 20,
) -> ThinData | None:
    """``None`` if there are too few pairs to say, or the solution is constant or not finite.

    Args:
        stop: the frames of the excerpt at which paths stop.
        origin: those from which visits are counted; by default all the others.
    """
    starts = excerpt.starts(lag, ~stop, _MOST_PAIRS)
    if len(starts) < 2 * PAIRS_PER_CELL:
        return None
    ends = stopping.forwards(starts, starts + lag, stop)
    rows = excerpt.rows[np.r_[starts, ends]]
    values = solution(rows).reshape(len(rows), -1)
    if not np.isfinite(values).all():
        return None
    first, last = np.split(cells_of(frames, rows, values), 2)
    count = np.bincount(first)
    change = values[len(starts) :] - values[: len(starts)]
    variance = sum(
        np.bincount(first, column**2) / count - (np.bincount(first, column) / count) ** 2
        for column in change.T
    )
    has_origin = origin is not None and origin[starts].any()
    launches = np.bincount(first, origin[starts]) if origin is not None and has_origin else count
    cost = _visits(first, last, ~stop[ends], launches) ** 2 * np.maximum(variance, 0)
    if not cost.sum() > 0:
        return None
    share, pairs = cost / count / (cost / count).sum(), count / count.sum()
    chosen = _pick(first, cost, count, picks)
    neediest = np.argsort(-share / pairs)
    half = neediest[: np.searchsorted(np.cumsum(share[neediest]), 0.5) + 1]
    return ThinData(
        rows=rows[: len(starts)],
        need=(share / pairs)[first],
        picks=rows[chosen],
        pick_share=share[first[chosen]],
        pick_pairs=pairs[first[chosen]],
        concentration=float(pairs[half].sum()),
    )


def _visits(
    first: np.ndarray, last: np.ndarray, going: np.ndarray, launches: np.ndarray
) -> np.ndarray:
    """Expected visits to each cell before stopping. If nothing stops, the stationary weights."""
    n = len(launches)
    counts = chain.count(first, np.where(going, last, n), np.ones(len(first)), n)
    # No stay can be known to last longer than all the data, which also keeps this solvable.
    counts[:, -1] += counts.sum(axis=1) / len(first)
    cells = chain.Chain(counts, stops=True)
    return cells.mass * cells.visits(launches[:, None] / launches.sum())[:, 0]


def _pick(cells: np.ndarray, cost: np.ndarray, count: np.ndarray, picks: int) -> np.ndarray:
    """Give each new run to the cell where it lowers Σ cost/count most, from an unused frame."""
    rng, free = np.random.default_rng(0), np.ones(len(cells), bool)
    count, added = count.astype(float), _GROWTH * len(cells) / picks
    chosen = []
    for _ in range(min(picks, len(cells))):
        gain = cost * (1 / count - 1 / (count + added))
        cell = np.where(np.bincount(cells, free) > 0, gain, -1.0).argmax()
        chosen.append(rng.choice(np.flatnonzero(free & (cells == cell))))
        free[chosen[-1]] = False
        count[cell] += added
    return np.array(chosen)
