"""A summary's numbers as labelled rows, for the page and the terminal."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from isi_lightning.views import wording
from isi_lightning.views.wording import Quantity, Unit


class Row(NamedTuple):
    label: str
    quantity: Quantity
    remark: str = ""


def rows(summary: dict[str, Any]) -> list[Row]:
    """Whatever the summary has: that of an older or unfinished run lacks some keys."""
    unit, found = summary.get("time_unit", ""), [*_timescales(summary), *_rates(summary)]
    if summary.get("mfpt") is not None:
        found.append(Row("MFPT", wording.time(summary["mfpt"], unit, summary.get("mfpt_interval"))))
    if summary.get("mean") is not None:
        found.append(Row("Mean", wording.quantity(summary["mean"], summary.get("mean_interval"))))
    if populations := summary.get("populations"):
        shares = (f"{name} {wording.number(share, 2)}" for name, share in populations.items())
        found.append(Row("Populations", Quantity(", ".join(shares))))
    if len(transitions := summary.get("transitions") or {}) == 2:
        (a, back), (b, forth) = transitions.items()
        counts = f"{forth:,} from {a} to {b}, {back:,} from {b} to {a}"
        found.append(Row("Transitions seen", Quantity(counts)))
    if (simulated := summary.get("simulated_time")) is not None:
        runs = f"in {summary['simulated_runs']:,} runs, {summary['dropped_runs']:,} of them dropped"
        found.append(Row("Simulated", wording.time(simulated, unit), runs))
    if (error := summary.get("uncertainty")) is not None:
        is_time = summary.get("problem") == "mfpt"
        size, name = wording.unit_of_time(error, unit) if is_time else Unit(1.0, "")
        function = "committor" if summary.get("problem") in ("rate", "committor") else "function"
        value = Quantity(wording.number(error / size, 2), name)
        found.append(Row("Uncertainty", value, f"RMS, of the {function} on a frame"))
    return found


def ends(summary: dict[str, Any]) -> tuple[str, str]:
    """The names of a rate's two states."""
    names = list(summary.get("entries") or ())
    return (names[0], names[1]) if len(names) == 2 else ("A", "B")


def reverse_doubts(summary: dict[str, Any]) -> list[str]:
    a, b = ends(summary)
    lead = f"The rate from {b} to {a}, and so the free energy, is in doubt."
    return [f"{lead} {doubt}" for doubt in summary.get("reverse_doubts", ())]


def _timescales(summary: dict[str, Any]) -> Iterator[Row]:
    unit = summary.get("time_unit", "")

    def item(key: str, index: int) -> Any:
        return next(iter((summary.get(key) or [])[index:]), None)

    for i, timescale in enumerate(summary.get("timescales") or []):
        remarks, real = [], item("eigenvalues", i + 1)
        imaginary = item("eigenvalues_imag", i + 1) or 0
        if timescale is None and real is not None and math.hypot(real, imaginary) >= 1:
            remarks.append("the mode does not decay in these data")
        if period := item("periods", i):
            remarks.append(f"oscillates with the period {wording.time(period, unit)}")
        elif imaginary:
            remarks.append("oscillates")
        if held_out := item("held_out_timescales", i):
            remarks.append(f"held-out runs give {wording.time(held_out, unit)}")
        value = wording.time(timescale, unit, item("timescales_interval", i))
        yield Row(f"Timescale {i + 1}", value, "; ".join(remarks))


def _rates(summary: dict[str, Any]) -> Iterator[Row]:
    unit, (a, b) = summary.get("time_unit", ""), ends(summary)
    for key, way in (("rate", f"{a} to {b}"), ("reverse_rate", f"{b} to {a}")):
        if key not in summary:
            continue
        value, bounds = summary[key], summary.get(f"{key}_interval")
        yield Row(f"Rate {way}", wording.rate(value, unit, bounds))
        if value and value > 0:
            inverted = [1 / end if end else None for end in reversed(bounds or ())]
            yield Row(f"1 / rate {way}", wording.time(1 / value, unit, inverted))
    if (key := "free_energy_difference") in summary:
        difference = wording.difference(summary[key], summary.get(f"{key}_interval"), "kT")
        yield Row(f"Free energy, {b} − {a}", difference)
    if summary.get(key := "rate_at_frames") not in (None, summary.get("rate")):
        per = wording.unit_of_rate(summary.get("rate"), unit)
        value = wording.quantity(summary[key], summary.get(f"{key}_interval"), per)
        yield Row("Rate at saved frames", value, f"{a} to {b}")
