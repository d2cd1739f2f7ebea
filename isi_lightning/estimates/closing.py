"""The closing Galerkin solve on all the data, with its error bars and its checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from isi_lightning.estimates import intervals
from isi_lightning.estimates.checks import (
    Checks,
    check,
    coefficient_draws,
    drift,
    on_probe,
    resampled_weights,
)
from isi_lightning.estimates.dimension import scout_error
from isi_lightning.estimates.ensemble import hidden_error, rms_uncertainty, train_members
from isi_lightning.estimates.numbers import estimator, slowest_time, source_means, with_intervals
from isi_lightning.estimates.passage import Passage, passage
from isi_lightning.markov.cells import Cells
from isi_lightning.markov.weights import Weights
from isi_lightning.method.adjoints import Adjoint, Reversed
from isi_lightning.method.operators import Operator, Stopped
from isi_lightning.method.slots import Slots
from isi_lightning.method.state import Basis
from isi_lightning.pairs.sums import Data
from isi_lightning.problems import MFPT
from isi_lightning.result import Numbers
from isi_lightning.solution import Solution
from isi_lightning.solution.ensemble import Ensemble


@dataclass(frozen=True)
class Outcome:
    """What a closing solve chose and found. The last three are for some problems only."""

    lag: int
    memory: int
    numbers: Numbers
    checks: Checks
    weights: Weights | None = None
    ensemble: Ensemble | None = None
    passage: Passage | None = None


def close(
    operator: Operator,
    slots: Slots,
    basis: Basis,
    snapshots: Sequence[Solution],
    data: Data,
    memory: int | None,
) -> tuple[Solution, Outcome]:
    """The network has never seen the held-out pairs. The few coefficients cannot overfit them."""
    everything, lag = data.everything, data.everything.lag
    tests = slots.tests.closing(operator, everything)
    correlate = partial(operator.correlations, basis, tests(operator, basis, data.working))
    sums = whole = correlate(everything, memory or 1)
    shift = 0.0
    if isinstance(operator, Stopped) and memory is None and lag > 1 and basis.k > basis.n_pinned:
        # Half the lag gives another answer only if the features miss what the path remembers.
        half = replace(everything, lag=lag // 2)
        half_tests = slots.tests.closing(operator, half)(operator, basis, data.working)
        half_sums = operator.correlations(basis, half_tests, half)
        trials = on_probe(operator, basis, data.probe)[:, 1:]
        size = np.linalg.qr(trials).R / len(trials) ** 0.5
        differences = (resampled_weights(half_sums) - resampled_weights(sums)) @ size.T
        if not intervals.agree(differences[0], differences[1:]):
            memory, sums = 2, correlate(everything, 2)
            shift = float(np.linalg.norm(differences[0]))
        elif (lag := slots.closing_lag(lag)) == half.lag:
            sums = half_sums
    solution = operator.solve(basis, sums.sum(axis=0), data.working)

    estimate = estimator(operator, basis, everything)
    numbers = estimate(sums.sum(axis=0))
    if numbers != Numbers():
        # The networks are compared on one and the same sample.
        sample, networks = replace(data.working, subset="all"), []
        for each in (basis, *(replace(basis, solution=earlier) for earlier in snapshots)):
            matrices = operator.correlations(each, tests(operator, each, sample), sample)
            networks.append(estimator(operator, each, sample)(matrices[0]))
        replicates = [estimate(total) for total in intervals.resample(sums)]
        numbers = with_intervals(numbers, replicates, networks, everything.n_groups)

    judged = [solution]
    if isinstance(operator, Stopped):
        # Where the features are not Markovian, memory departs from the equation on purpose.
        plain = operator.solve(basis, whole.sum(axis=0)[[0, -1]], everything)
        judged = [plain, solution] if memory not in (None, 1) else [plain]
    elif operator.is_constant_first:
        held_out = replace(everything, subset="held_out", n_groups=1)
        if (own := operator.correlations(basis, partial(operator.tests, basis), held_out)).any():
            times = tuple(each.value for each in estimate(own[0]).timescales)
            numbers = replace(numbers, held_out_timescales=times)
    # The judge draws cells of its own, in all that the network has learned.
    cells = Cells.draw(
        operator, basis if slots.guide.cells else replace(basis, k=solution.width), data.probe
    )
    checks = replace(check(operator, basis, solution, judged, numbers, cells, data), shift=shift)
    if slowest_time(numbers) is not None:
        longer = replace(everything, lag=2 * lag)
        later = whole if longer.lag == everything.lag else correlate(longer, memory or 1)
        if later.any():
            at_longer = _rates(estimator(operator, basis, longer), later)
            checks = replace(checks, drift=drift(_rates(estimate, sums), at_longer))
    outcome = Outcome(lag, memory or 1, numbers, checks)
    if isinstance(operator, Adjoint):
        outcome = replace(
            outcome, weights=Weights(solution, slots.guide.cells).balanced(everything)
        )
    elif isinstance(operator, Stopped):
        return _with_errors(
            operator, slots, basis, solution, outcome, coefficient_draws(basis, sums), data
        )
    return solution, outcome


def _rates(estimate: Callable[[np.ndarray], Numbers], sums: np.ndarray) -> np.ndarray:
    """The inverse of the slowest time: from all the data, then from each bootstrap replicate."""
    return 1 / np.array([slowest_time(estimate(total)) for total in intervals.totals(sums)])


def _with_errors(
    operator: Stopped,
    slots: Slots,
    basis: Basis,
    solution: Solution,
    outcome: Outcome,
    draws: np.ndarray,
    data: Data,
) -> tuple[Solution, Outcome]:
    """A prediction gets its uncertainty, and an MFPT a second estimate."""
    problem, numbers, checks = operator.problem, outcome.numbers, outcome.checks
    counted, floor = None, checks.shift
    if isinstance(problem, MFPT):
        unscaled = basis.solution.with_coefficients(np.eye(1))
        counted = passage(problem, unscaled, data)
        counted = counted and counted.beside(numbers.estimates["mfpt"], data)
    if isinstance(problem, MFPT) and counted and counted.replaces_galerkin(data):
        first = source_means(operator, basis, data.everything)[1 - basis.n_pinned]
        solution = unscaled.but(scale=unscaled.scale * counted.time / first)
        numbers, draws = Numbers({"mfpt": counted.estimate(data)}), draws[:0]
        values = operator.values(solution, data.probe)[operator.probed(data.probe)]
        size = float(values.square().mean().sqrt())
        checks = Checks(
            size,
            misfit=size * counted.shape_error,
            trapped_share=checks.trapped_share,
            overlap=checks.overlap,
            drift=counted.drift(problem, solution, data),
        )
        floor = size * np.hypot(counted.error, counted.shape_error)
    # A few heavy pairs make up a reversed path's steps, which are too noisy to tell.
    hidden, history = (
        (0.0, 0.0) if isinstance(operator, Reversed) else hidden_error(operator, solution, data)
    )
    members = train_members(operator, solution, data, slots.regulariser.strength)
    averages = floor, hidden, scout_error(operator, solution, data)
    ensemble = Ensemble(solution, members, draws, float(np.linalg.norm(averages)))
    numbers = replace(numbers, uncertainty=rms_uncertainty(operator, ensemble, data))
    checks = replace(checks, history=history, hidden=hidden)
    return solution, replace(
        outcome, numbers=numbers, checks=checks, ensemble=ensemble, passage=counted
    )
