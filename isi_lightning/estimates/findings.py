"""Whether the data can give an answer, and whether the answer that they gave can be trusted."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.estimates.checks import Checks
from isi_lightning.pairs.frames import Frames
from isi_lightning.problems import Problem
from isi_lightning.result import WIDEST_INTERVAL, Finding, Numbers, Status

_FEWEST_ENTRIES = 10
MOST_TRAPPED = 0.02
_LARGEST_MISFIT = 0.25  # over the size of the solution
_WORDS = {"mfpt": "mean first passage time", "rate": "rate", "timescales": "slowest timescale"}
_MORE_DATA = "Add runs, above all ones that start between the states."


def count_entries(problem: Problem, frames: Frames) -> dict[str, int]:
    """How often paths enter each state that the problem needs. Hopeless data are refused."""
    entries = {}
    for name in problem.entered_states:
        if name not in frames.states:
            known = ", ".join(frames.states) or "none"
            raise InputError(
                f"the {problem.name} needs a state {name}; the data have {known}. "
                "TrajectoryDataModule and its from_pairs take states"
            )
        entries[name] = frames.crossings(name)[0]
    for name in problem.left_states:
        if name in frames.states and not frames.crossings(name)[1]:
            raise InputError(
                f"no path ever leaves state {name}, so the {problem.name} cannot be estimated: "
                "paths that were stopped at the states do not show how long a stay there lasts. "
                f"Use paths that run on through {name}"
            )
    if unreached := [name for name, count in entries.items() if not count]:
        counts = ", ".join(f"{count:,} into {name}" for name, count in entries.items())
        raise InputError(
            f"no path enters state {unreached[0]} from outside it (entries: {counts}), so no "
            f"chain of pairs leads there. {_MORE_DATA}"
        )
    return entries


def of_answer(numbers: Numbers, entries: Mapping[str, int]) -> Iterator[Finding]:
    moduli = np.hypot(numbers.eigenvalues, numbers.eigenvalues_imag)[1:]
    if (moduli >= 1).any():
        yield Finding(
            Status.EIGENVALUE_ABOVE_ONE,
            f"An eigenvalue has the modulus {moduli.max():.6g}, which no Markov process has: the "
            "data hardly show the slowest process. Add runs that cross its barrier.",
        )
    ranged = {name: x for name, x in numbers.estimates.items() if name in ("mfpt", "rate")}
    for name, estimate in ranged.items():
        if not 0 < estimate.value < math.inf:
            status = Status.NEGATIVE_MFPT if name == "mfpt" else Status.NEGATIVE_RATE
            yield Finding(status, f"The {_WORDS[name]} is no positive, finite number. {_MORE_DATA}")
    for name, count in entries.items():
        if count < _FEWEST_ENTRIES:
            yield _too_few(f"Paths enter {name} only {count} times.")
    for name, estimate in (
        ranged | dict(zip(["timescales"], numbers.timescales, strict=False))
    ).items():
        low, high = estimate.interval or (1, 1)
        if high > WIDEST_INTERVAL * low:
            span = (
                f"a factor of {high / low:.2g}" if 0 < high < 100 * low else "orders of magnitude"
            )
            yield _too_few(f"The interval of the {_WORDS[name]} spans {span}.")


def of_function(
    checks: Checks, numbers: Numbers, is_probability: bool, k: int
) -> Iterator[Finding]:
    if not checks.linked:
        yield Finding(Status.DISCONNECTED, f"No chain of pairs links the two states. {_MORE_DATA}")
    if checks.trapped_share > MOST_TRAPPED:
        yield Finding(
            Status.DISCONNECTED,
            f"{checks.trapped_share:.0%} of the pairs lie where no chain of pairs leads on to the "
            "stopping states or to the rest of the data. Add runs that leave there, or drop "
            "features that only tell the runs apart.",
        )
    if checks.independence < 1e-8:
        yield Finding(Status.RANK_COLLAPSE, f"The {k} functions are not independent. Lower k.")
    if (share := checks.far_out_of_range) > 0.05:
        advice = f"{share:.0%} of the values were impossible, and clipped. {_MORE_DATA}"
        yield Finding(Status.OUT_OF_RANGE, advice)
    uncertainty = numbers.uncertainty or 0
    if uncertainty > 0.45 * checks.size or (is_probability and uncertainty > 0.1):
        yield _too_few(f"The solution is uncertain by {checks.share(uncertainty)}.")


def of_convergence(checks: Checks, numbers: Numbers, lone_count: int | None) -> Iterator[Finding]:
    """``lone_count`` is the number of iterations, if there was one function only."""
    if checks.misfit > max(_LARGEST_MISFIT * checks.size, numbers.uncertainty or 0):
        yield Finding(
            Status.NOT_CONVERGED,
            f"The solution misses its equation by about {checks.share(checks.misfit)}. Train for "
            "longer, or raise k or the size of the network.",
        )
    if lone_count and checks.slowest**lone_count > 0.1:
        advice = f"With k = 1, an iteration removes only {1 - checks.slowest:.2%} of the error."
        yield Finding(Status.NOT_CONVERGED, f"{advice} Raise k.")


def _too_few(evidence: str) -> Finding:
    return Finding(Status.TOO_FEW_EVENTS, f"{evidence} {_MORE_DATA}")
