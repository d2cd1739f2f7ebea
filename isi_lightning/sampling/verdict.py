"""What a sampler has measured by now, and whether to trust it."""

from dataclasses import replace
from typing import Any

from isi_lightning.result import Finding, Measurement, Numbers, Status
from isi_lightning.sampling import rates
from isi_lightning.sampling.sampler import Sampler
from isi_lightning.sampling.tree import A, B
from isi_lightning.sampling.window import Window

_MOST_DROPPED, _HOPELESS = 0.01, 0.5
_MEMORIES = 20
_CELL_SETS, _TRIES = 4, 4
_SHOWN = ("round", "simulated_time", "runs", "dropped", "arrivals", "rate", "rate_interval")


def is_hopeless(record: dict[str, Any], before: dict[str, Any]) -> bool:
    """Whether so many of a round's runs blew up that more would waste the budget."""
    return bool(
        record["dropped"] - before["dropped"] > _HOPELESS * (record["runs"] - before["runs"])
    )


def measure(sampler: Sampler) -> Measurement:
    totals, tree, found = sampler.totals, sampler.tree, []
    if (share := totals["dropped"] / totals["runs"]) > _MOST_DROPPED:
        advice = (
            f"{totals['dropped']:,} runs ({share:.1%}) blew up and were dropped, which biases the "
            "rate if they were on their way over. Shorten the integrator's time step."
        )
        found.append(Finding(Status.SIMULATIONS_FAILED, advice))
    window, numbers = sampler.counted, Numbers()
    if sampler.is_settled:
        window, factor = _steady_part(sampler)
        numbers, chains = sampler.numbers(window, _CELL_SETS)
        lost = Finding(Status.DISCONNECTED, f"The way from A to B was lost. {rates.MORE}")
        found += rates.doubts(chains, A) if numbers.estimates else [lost]
        if numbers.reverse_rate and not _is_steady_back(sampler, window):
            doubt = "Its weights may not have settled. To measure it, exchange A and B."
            numbers = replace(numbers, reverse_doubts=(*numbers.reverse_doubts, doubt))
        n_generations = int(tree.generation[-1] - tree.generation[window.rows[0]])
        if n_generations < _MEMORIES * (memory := float(sampler.guide.memory)) and memory > 1:
            advice = (
                f"Paths remember their velocity for about {memory:.0f} runs, and {n_generations:,} "
                "generations are too few for the weights to settle. The rate may be several times "
                f"too high. {rates.MORE} More friction or a longer dt would help too."
            )
            found.append(Finding(Status.NOT_MARKOVIAN, advice))
        if factor != 1:
            advice = (
                "The later runs give another rate than the earlier ones, beyond their noise: the "
                f"weights have not settled, or a new channel was found. {rates.MORE}"
            )
            found.append(Finding(Status.NOT_CONVERGED, advice))
            stretched = {name: x.stretched(factor) for name, x in numbers.estimates.items()}
            numbers = replace(numbers, estimates=stretched)
    else:
        found.append(_too_early(sampler))
    rounds = [{name: record[name] for name in _SHOWN} for record in sampler.records]
    if rate := numbers.estimates.get("rate"):
        rounds[-1] |= {"rate": rate.value, "rate_interval": rate.interval}
    details = {
        "simulated_time": totals["frames"] * sampler.dt,
        "counted_runs": len(window.rows),
        "simulated_runs": totals["runs"],
        "dropped_runs": totals["dropped"],
        "transitions": {name: int(tree.arrivals[:, s].sum()) for name, s in (("A", A), ("B", B))},
        "rounds": rounds,
    }
    return Measurement(numbers, tuple(found), details)


def _steady_part(sampler: Sampler) -> tuple[Window, float]:
    """The runs that count, less the early ones if they disagree; and the drift that is left."""
    window, flows = sampler.counted, sampler.counted.flows(sampler.cells)
    for tries_left in reversed(range(_TRIES)):
        later = window.after(window.rows[len(window.rows) // 3])
        factor = rates.drift(flows, flows := later.flows(sampler.cells))
        if factor == 1 or not tries_left:
            break
        window = later
    return window, factor


def _is_steady_back(sampler: Sampler, window: Window) -> bool:
    """With inertia, side B gets too few runs for that, whatever they seem to show."""
    later = window.after(window.rows[len(window.rows) // 3])
    factor = rates.drift(window.flows(sampler.cells), later.flows(sampler.cells), B)
    return factor == 1 and not (sampler.guide.has_inertia or sampler.guide.memory > 1)


def _too_early(sampler: Sampler) -> Finding:
    if sampler.tree.arrivals[:, B].any():
        advice = "Runs from A have reached B, but too few or too late for their weights to settle"
        return Finding(Status.TOO_FEW_EVENTS, f"{advice}, so there is no rate. {rates.MORE}")
    has_b = (sampler.tree.state[sampler.tree.generation == 0] == B).any()
    return Finding(
        Status.DISCONNECTED,
        "Sampling ended before any run that descends from A reached B, so there is no rate. "
        + rates.MORE
        + " A start in B would help too." * (not has_b),
    )
