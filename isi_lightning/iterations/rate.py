"""Transition path theory: the rate and the populations, from the weights and both committors."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from isi_lightning.iterations import intervals
from isi_lightning.iterations.adjoint import StationaryIteration
from isi_lightning.iterations.base import Iteration
from isi_lightning.paths import Pairs, Paths, Sample, last_marked, next_marked
from isi_lightning.problems import Rate


def reactive_progress(
    start: Tensor, end: Tensor, in_a: Tensor, in_b: Tensor, forward: Tensor, backward: Tensor
) -> tuple[Tensor, Tensor]:
    """For each window: its share of a transition from A to B, and its frames since last in A.

    The share is the number of transitions that end in the window, plus the rise of h, where h is
    q₊ on a path that was last in A and 0 on others. The mean rise is 0 in the stationary state, but
    it lets every window count, and not only the few that reach B.
    """
    marked = in_a | in_b
    last, first = last_marked(marked), torch.minimum(next_marked(marked)[start], end)
    from_a = (in_a[last] & (last >= 0)).double()
    arrivals = (in_b * from_a.roll(1)).cumsum(0)
    frames_from_a = from_a.cumsum(0) - from_a
    # Until it meets a state, a window's past is known only as a chance.
    past = backward[start]
    transitions = past * in_b[first] + arrivals[end] - arrivals[first]
    rise = torch.where(marked[first], from_a[end], past) * forward[end] - past * forward[start]
    return transitions + rise, past * (first - start) + frames_from_a[end] - frames_from_a[first]


def estimate_rate(
    problem: Rate, parts: list[Iteration], working: Sample, everything: Sample
) -> dict[str, Any]:
    """The rate with its interval, and the populations. ``parts`` are those of ``parts_of``."""
    sums, lag = _sums(problem, parts, everything), everything.lag
    if lag > 1 and parts[0].additions.short_lag:
        half_sums = _sums(problem, parts, replace(everything, lag=lag // 2))
        differences = _rates(half_sums) - _rates(sums)
        if intervals.agree(differences[:1], differences[1:]):
            sums, lag = half_sums, lag // 2
    sample = replace(working, subset="all")
    snapshots = [_rates(_sums(problem, parts, sample))[0]]
    for index in range(min(part.progress.snapshots for part in parts)):
        with ExitStack() as stack:
            for part in parts:
                stack.enter_context(part.as_of(index))
            snapshots.append(_rates(_sums(problem, parts, sample))[0])
    rates, (_, _, in_a, in_b, total) = _rates(sums), sums.sum(axis=0)
    return {
        "rate": rates[0],
        "rate_interval": intervals.rate_interval(rates[0], rates[1:], snapshots, len(sums)),
        "rate_lag_frames": lag,
        "populations": {problem.a: in_a / total, problem.b: in_b / total},
    }


def _sums(problem: Rate, parts: list[Iteration], sample: Sample) -> np.ndarray:
    """Stationary sums for each group: transitions, time since A, and the weight of A, B and all."""
    forward, stationary, backward = parts
    assert isinstance(stationary, StationaryIteration)
    balance = stationary.balancing_factors(sample)

    def sums(paths: Paths, pairs: Pairs) -> Tensor:
        start, in_a, in_b = pairs.start, paths.states[problem.a], paths.states[problem.b]
        weights = (stationary.values(paths) * balance[stationary.cell_of(paths)])[start]
        share, frames = reactive_progress(
            start, pairs.end, in_a, in_b, forward.values(paths), backward.values(paths)
        )
        columns = [share, frames * paths.dt, in_a[start], in_b[start], torch.ones_like(share)]
        return pairs.gram(weights[:, None], torch.stack(columns, dim=1), sample.n_groups)[:, 0]

    return stationary.sum(sample, sums)


def _rates(sums: np.ndarray) -> np.ndarray:
    """The rate from all the data, then from each bootstrap replicate."""
    totals = np.vstack([sums.sum(axis=0), intervals.resample(sums)])
    with np.errstate(divide="ignore", invalid="ignore"):
        return totals[:, 0] / totals[:, 1]
