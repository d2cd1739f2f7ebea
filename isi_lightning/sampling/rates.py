"""The rates that the weighted runs measure, their intervals, and what speaks against them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from isi_lightning.estimates.findings import MOST_TRAPPED
from isi_lightning.estimates.unseen import MOST_UNSEEN
from isi_lightning.result import Estimate, Finding, Numbers, Status, Weighting
from isi_lightning.sampling.flows import Flows
from isi_lightning.sampling.tree import A, B

# Runs descend from each other, so the units of the noise are long stretches of generations.
_BLOCKS = 8, 16
_CLEAR_DRIFT = 2.0  # standard errors
_LARGEST_ERROR = 0.3
_FEWEST_ARRIVALS = 20
MORE = "Resume with a larger budget."


class Measured(NamedTuple):
    """A rate per frame, and the standard error of its logarithm."""

    rate: float
    error: float

    def estimate(self, dt: float, unseen: float = 0.0) -> Estimate:
        """The share of unseen transitions rests on a model, so the interval allows for none."""
        rate, factor = self.rate / dt, np.exp(min(stdtrit(_BLOCKS[-1] - 1, 0.975) * self.error, 50))
        return Estimate(rate * (1 + unseen), (rate / factor, rate * (1 + unseen) * factor))


def measure(chains: Sequence[Flows], side: int) -> Measured | None:
    """The rate away from a side, from the same runs on several sets of cells."""
    rates, variances = np.array([flows.rate(side) for flows in chains]), []
    if not (rates > 0).all():
        return None
    for flows in chains:
        arrivals = flows.stationary @ flows.tree.arrivals[flows.rows, 1 - side]
        terms = flows.stationary * flows.surprises(side) / arrivals
        stretches = (np.bincount(np.arange(len(terms)) * n // len(terms), terms) for n in _BLOCKS)
        variances.append(max(terms @ terms, *(each.var(ddof=1) * len(each) for each in stretches)))
    logs = np.log(rates)
    return Measured(float(np.exp(logs.mean())), float(np.sqrt(np.mean(variances) + logs.var())))


def numbers_of(chains: Sequence[Flows], dt: float, is_continuous: bool) -> Numbers:
    """Empty if no weight gets from A to B. A process in discrete steps hides no transition."""
    forth, back = (measure(chains, side) for side in (A, B))
    if forth is None:
        return Numbers()
    brief = np.mean([flows.brief_share(A) + flows.brief_share(B) for flows in chains])
    unseen = float(MOST_UNSEEN * brief * is_continuous)
    estimates = {"rate": forth.estimate(dt, unseen), "rate_at_frames": forth.estimate(dt)}
    numbers = Numbers(estimates, rate_lag_frames=1, weighted_by=Weighting.SAMPLING)
    if back is None:
        return replace(numbers, reverse_doubts=(f"No run has come back from B to A. {MORE}",))
    inside = chains[0].tree.state[chains[0].tree.parent[chains[0].rows]]
    shares = [np.mean([each.stationary @ (inside == s) for each in chains]) for s in (A, B)]
    return replace(
        numbers,
        populations=dict(zip("AB", map(float, shares), strict=True)),
        reverse_rate=back.estimate(dt, unseen),
        free_energy_difference=back.estimate(dt).log().minus(forth.estimate(dt).log()),
        reverse_doubts=tuple(finding.advice for finding in doubts(chains, B)),
    )


def doubts(chains: Sequence[Flows], side: int) -> Iterator[Finding]:
    flows, found = chains[0], measure(chains, side)
    if (count := flows.tree.arrivals[flows.rows, 1 - side].sum()) < _FEWEST_ARRIVALS:
        yield Finding(Status.TOO_FEW_EVENTS, f"Runs end a transition only {count} times. {MORE}")
    if found and found.error > _LARGEST_ERROR:
        yield Finding(
            Status.UNRESOLVED_BARRIER,
            "A few runs carry most of the weight over the barrier, so even the interval is in "
            f"doubt. {MORE} A shorter dt or better features may help too.",
        )
    if (share := np.median([each.stuck_share(side) for each in chains])) > MOST_TRAPPED:
        yield Finding(
            Status.DISCONNECTED,
            f"{share:.0%} of the time is spent where no run has been seen to leave. {MORE}",
        )


def drift(whole: Flows, later: Flows, side: int = A) -> float:
    """The factor by which the rate changes without the first runs, if that is beyond its noise."""
    before, after = measure([whole], side), measure([later], side)
    if not (before and after):
        return 1.0 if before == after else np.inf if after else 0.0
    # The early runs would inflate the whole's error, and so hide themselves.
    noise = after.error * np.sqrt(1 - len(later.rows) / len(whole.rows))
    is_clear = abs(np.log(after.rate / before.rate)) > _CLEAR_DRIFT * noise
    return after.rate / before.rate if is_clear else 1.0
