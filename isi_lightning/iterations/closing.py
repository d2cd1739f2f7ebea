"""The closing Galerkin solve on all the data: the choice of lag and memory, and error bars."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from isi_lightning import linalg
from isi_lightning.coarse import CoarseChain
from isi_lightning.iterations import intervals
from isi_lightning.iterations.adjoint import StationaryIteration
from isi_lightning.iterations.base import Iteration
from isi_lightning.iterations.prediction import PredictionIteration
from isi_lightning.iterations.spectrum import SpectrumIteration
from isi_lightning.paths import Pairs, Paths, Sample


def close(
    iteration: Iteration, working: Sample, everything: Sample, probe: Paths, memory: int | None
) -> dict[str, Any]:
    """Set the solution's coefficients from all pairs, and give what they imply.

    The network has never seen the held-out pairs. The few coefficients cannot overfit them.
    """
    chain = CoarseChain(iteration.count_transitions(everything), iteration.stops)
    result: dict[str, Any] = {"trapped_share": chain.trapped_share}
    tests = iteration.test_functions(working, chain)
    sums = iteration.correlations(everything, tests, memory or 1)
    lag = everything.lag
    if isinstance(iteration, PredictionIteration):
        result["linked"] = _linked(iteration, everything, chain)
        basis = iteration.basis(probe)[iteration.probed(probe)].cpu().numpy()
        memoryless = sums.sum(axis=0)[[0, -1]]
        if memory is None and lag > 1 and basis.shape[1] > 1:
            lag, memory, sums = _choose_memory(iteration, working, everything, tests, sums, basis)
        result |= _describe_function(iteration, sums, basis)
        # Where the features are not Markovian, memory departs from the equation on purpose.
        candidates = [memoryless] if memory in (None, 1) else [memoryless, sums.sum(axis=0)]
        result["misfit"] = min(_misfit(iteration, everything, chain, c) for c in candidates)
    iteration.adopt(sums.sum(axis=0), working)
    if isinstance(iteration, StationaryIteration):
        iteration.balance[: iteration.cells.count] = iteration.balancing_factors(everything)

    estimate = iteration.estimator(everything)
    estimates = estimate(sums.sum(axis=0))
    result |= estimates | {"closing_lag_frames": lag, "memory": memory or 1}
    if estimates:
        replicates = [estimate(total) for total in intervals.resample(sums)]
        snapshots = _snapshot_estimates(iteration, replace(working, subset="all"), chain)
        result |= _intervals(estimates, replicates, snapshots, everything.n_groups)
    if isinstance(iteration, SpectrumIteration):
        held_out = replace(everything, subset="held_out", n_groups=1)
        if (plain := iteration.correlations(held_out, None, 1)[0]).any():
            result["held_out_timescales"] = estimate(plain)["timescales"]
    return result


def _choose_memory(
    iteration: PredictionIteration,
    working: Sample,
    everything: Sample,
    tests: Tensor | None,
    sums: np.ndarray,
    basis: np.ndarray,
) -> tuple[int, int, np.ndarray]:
    """Half the lag gives the same answer if the process is Markovian, and gives it with less noise.

    If it gives another, the features miss something that the path remembers.
    """
    lag, half = everything.lag, replace(everything, lag=everything.lag // 2)
    chain = CoarseChain(iteration.count_transitions(half), stops=True)
    half_sums = iteration.correlations(half, iteration.test_functions(working, chain), 1)
    size = np.linalg.qr(basis[:, 1:]).R
    differences = (_weights(half_sums) - _weights(sums)) @ size.T
    if not intervals.agree(differences[0], differences[1:]):
        return lag, 2, iteration.correlations(everything, tests, 2)
    return (half.lag, 1, half_sums) if iteration.additions.short_lag else (lag, 1, sums)


def _weights(sums: np.ndarray) -> np.ndarray:
    """The Galerkin weights of all the data, then those of each bootstrap replicate."""
    totals = [sums.sum(axis=0), *intervals.resample(sums)]
    return np.array([linalg.solve_with_memory(total) for total in totals])


def _describe_function(
    iteration: PredictionIteration, sums: np.ndarray, basis: np.ndarray
) -> dict[str, float]:
    weights = _weights(sums)
    values = basis[:, 0] + basis[:, 1:] @ weights[0]
    low, high = iteration.problem.bounds
    size = float(np.sqrt(np.mean(values**2)))
    described = {
        "size": size,
        "is_probability": (low, high) == (0, 1),
        "out_of_range": float(np.mean((values < low) | (values > high))),
        "far_out_of_range": float(np.mean(np.abs(values.clip(low, high) - values) > 0.1 * size)),
    }
    if weights.size:
        scatter = basis[:, 1:] @ (weights[1:] - weights[0]).T
        described["uncertainty"] = float(np.sqrt(np.mean(scatter**2)))
    return described


def _misfit(
    iteration: PredictionIteration, everything: Sample, chain: CoarseChain, correlations: np.ndarray
) -> float:
    """The RMS error of these matrices' solution, as the residual that the coarse chain gathers.

    A network that has learned nothing stops changing too, and its error bars do not show it.
    """

    def residuals(paths: Paths, pairs: Pairs) -> Tensor:
        return iteration.by_cell(paths, pairs, iteration.residuals(paths, pairs)[:, None])

    iteration.adopt(correlations, everything)
    errors = chain.accumulate(iteration.sum(everything, residuals))[:, 0]
    return float(np.sqrt(chain.mass @ errors**2 / chain.mass.sum()))


def _linked(iteration: PredictionIteration, everything: Sample, chain: CoarseChain) -> bool:
    """Whether chains of pairs lead from some one cell to each state that must be entered."""
    names = iteration.problem.entered_states
    if len(names) < 2:
        return True

    def arrivals(paths: Paths, pairs: Pairs) -> Tensor:
        ends = torch.stack([paths.states[name][pairs.end] for name in names], dim=1)
        return iteration.by_cell(paths, pairs, ends.double())

    doors = iteration.sum(everything, arrivals) > 0
    return bool(np.all([chain.leading_to(door) for door in doors.T], axis=0).any())


def _snapshot_estimates(
    iteration: Iteration, sample: Sample, chain: CoarseChain
) -> list[dict[str, Any]]:
    """The estimates from this network and from earlier ones, on one and the same sample."""

    def estimates() -> dict[str, Any]:
        sums = iteration.correlations(sample, iteration.test_functions(sample, chain), 1)
        return iteration.estimator(sample)(sums[0])

    found = [estimates()]
    for index in range(iteration.progress.snapshots):
        with iteration.as_of(index):
            found.append(estimates())
    return found


def _intervals(
    estimates: dict[str, Any], replicates: list[dict], snapshots: list[dict], n_groups: int
) -> dict[str, Any]:
    found = {}
    for name, value in estimates.items():
        if name.startswith("eigenvalues"):
            continue
        is_time = name in ("mfpt", "timescales")
        method: Callable = intervals.time_interval if is_time else intervals.interval
        columns = (np.column_stack([e[name] for e in each]) for each in (replicates, snapshots))
        ranges = [method(*row, n_groups) for row in zip(np.ravel(value), *columns, strict=True)]
        found[f"{name}_interval"] = ranges if np.ndim(value) else ranges[0]
    return found
