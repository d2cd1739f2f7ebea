"""Transition path theory: the rate and the populations, from the weights and both committors."""

from collections.abc import Callable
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

# A diffusion grazes a state between frames, so a rate seen every Δ falls short by a multiple of √Δ.
# As Δ shrinks, the transitions missed for each that rests on one frame tend to −ζ(½).
UNSEEN_PER_BRIEF_VISIT = 1.4604
_FEWEST_DISTINCT = 0.25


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


def brief_visits(
    start: Tensor, in_a: Tensor, in_b: Tensor, forward: Tensor, backward: Tensor
) -> Tensor:
    """For each three frames: the chance that a transition rests on the middle one alone.

    Either a path from A is seen in B just once before it returns to A, or the reverse.
    """
    from_a, to_b = backward[start], forward[start + 2]
    return in_b[start + 1] * from_a * (1 - to_b) + in_a[start + 1] * (1 - from_a) * to_b


def estimate_rate(
    problem: Rate, parts: list[Iteration], working: Sample, everything: Sample, probe: Paths
) -> dict[str, Any]:
    """The rates with their intervals, and the populations. ``parts`` are those of ``parts_of``."""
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

    seen, (_, _, in_a, in_b, total) = _rates(sums), sums.sum(axis=0)
    rates = seen if _is_discrete(probe) else seen + _unseen_rates(problem, parts, everything)
    seen_interval, (_, high) = (
        intervals.rate_interval(each[0], each[1:], snapshots, len(sums)) for each in (seen, rates)
    )
    return {
        "rate": rates[0],
        # The extrapolation is right for a diffusion. A process that jumps hides fewer visits.
        "rate_interval": [seen_interval[0], high],
        "rate_at_frames": seen[0],
        "rate_at_frames_interval": seen_interval,
        "rate_lag_frames": lag,
        "populations": {problem.a: in_a / total, problem.b: in_b / total},
    }


def _sums(problem: Rate, parts: list[Iteration], sample: Sample) -> np.ndarray:
    """Stationary sums for each group: transitions, time since A, and the weight of A, B and all."""
    forward, _, backward = parts

    def columns(paths: Paths, pairs: Pairs) -> list[Tensor]:
        start, in_a, in_b = pairs.start, paths.states[problem.a], paths.states[problem.b]
        share, frames = reactive_progress(
            start, pairs.end, in_a, in_b, forward.values(paths), backward.values(paths)
        )
        return [share, frames * paths.dt, in_a[start], in_b[start], torch.ones_like(share)]

    return _stationary_sums(parts[1], sample, columns)


def _unseen_rates(problem: Rate, parts: list[Iteration], sample: Sample) -> np.ndarray:
    """What visits between frames add to the rate, as :func:`_rates` gives it."""
    forward, _, backward = parts

    def columns(paths: Paths, pairs: Pairs) -> list[Tensor]:
        states, from_a = (paths.states[problem.a], paths.states[problem.b]), backward.values(paths)
        brief = brief_visits(pairs.start, *states, forward.values(paths), from_a)
        return [UNSEEN_PER_BRIEF_VISIT * brief, from_a[pairs.start] * paths.dt]

    triples = replace(sample, lag=max(2, sample.lag))
    if not parts[1].sum(triples, lambda _, pairs: pairs.weight.sum()) > 0:
        return np.zeros(1)
    return np.nan_to_num(_rates(_stationary_sums(parts[1], triples, columns)))


def _stationary_sums(
    stationary: Iteration, sample: Sample, columns: Callable[[Paths, Pairs], list[Tensor]]
) -> np.ndarray:
    assert isinstance(stationary, StationaryIteration)
    balance = stationary.balancing_factors(sample)

    def sums(paths: Paths, pairs: Pairs) -> Tensor:
        weights = (stationary.values(paths) * balance[stationary.cell_of(paths)])[pairs.start]
        values = torch.stack(columns(paths, pairs), dim=1)
        return pairs.gram(weights[:, None], values, sample.n_groups)[:, 0]

    return stationary.sum(sample, sums)


def _is_discrete(probe: Paths) -> bool:
    """A chain on a few sites has no edge for a path to graze."""
    return len(probe.features.unique(dim=0)) < _FEWEST_DISTINCT * len(probe)


def _rates(sums: np.ndarray) -> np.ndarray:
    """The rate from all the data, then from each bootstrap replicate."""
    totals = np.vstack([sums.sum(axis=0), intervals.resample(sums)])
    with np.errstate(divide="ignore", invalid="ignore"):
        return totals[:, 0] / totals[:, 1]
