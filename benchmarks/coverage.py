"""How often the 95% intervals hold the exact answer, over independent data sets."""

import math
from argparse import Namespace
from collections.abc import Sequence
from functools import partial

from benchmarks import fitting, runner, tables
from benchmarks.models import Case, K
from benchmarks.runner import Job, Meter, Record
from benchmarks.saved_frames import seen_share
from benchmarks.tables import Target, by_seed, number, select
from isi_lightning.systems import MullerBrown

_SYSTEM = MullerBrown(beta=1.5)
CASES = {
    name: Case(_SYSTEM, problem, steps=1000, n_paths=25_000)
    for name, problem in {"timescale": "spectrum", "mfpt": "mfpt", "rate": "rate"}.items()
}
_COVERED, _WIDTH = Target(low=0.8), Target(0.6)


def exact(name: str, quick: bool) -> float:
    grid = CASES[name].reference(quick)
    if name == "timescale":
        return float(1 / grid.spectrum(K)[0][0].real)
    return grid.mean_mfpt() if name == "mfpt" else grid.rate()


def judge(value: float | None, interval: Sequence[float | None] | None, truth: float) -> Record:
    """No interval covers nothing. One with an open end is infinitely wide."""
    if not value or not interval or interval[0] is None:
        return {"covered": 0.0}
    low, high = interval[0], math.inf if interval[1] is None else interval[1]
    covered, width = float(low <= truth <= high), (high - low) / abs(value)
    return {"covered": covered, "width": width, "over_exact": value / truth}


def fit(name: str, seed: int, args: Namespace, meter: Meter) -> Record:
    module = CASES[name].train(seed, args, meter)
    key = "timescales" if name == "timescale" else name
    value, interval = module.summary.get(key), module.summary.get(f"{key}_interval")
    if name == "timescale":
        value, interval = value and value[0], interval and interval[0]
    return fitting.outcome(module) | {"scores": judge(value, interval, exact(name, args.quick))}


def row(name: str, records: Sequence[Record]) -> list[object]:
    covered, widths, ratios = (
        list(by_seed(records, score).values()) for score in ("covered", "width", "over_exact")
    )
    hits, width = covered.count(1), _WIDTH.median(widths)
    share = hits / len(covered)
    return [
        *(name, f"{hits} of {len(covered)}", number(share), _COVERED, _COVERED.verdict(share)),
        *(number(width), number(_WIDTH.worst(widths)), _WIDTH, _WIDTH.verdict(width)),
        *(number(Target().median(ratios)), *tables.cost(records)),
    ]


def against_saved_frames(records: Sequence[Record], quick: bool) -> list[Record]:
    """``rate_at_frames``, against the rate that leaves out visits to B between frames."""
    truth = exact("rate", quick) * seen_share(_SYSTEM, CASES["rate"].dt)
    summaries = [record.get("summary", {}) for record in records]
    key = "rate_at_frames"
    scores = [judge(s.get(key), s.get(f"{key}_interval"), truth) for s in summaries]
    return [record | {"scores": score} for record, score in zip(records, scores, strict=True)]


def main(argv: Sequence[str] | None = None) -> None:
    args = runner.parser(__doc__, CASES, ["ours"], range(20)).parse_args(argv)
    fitting.import_everything()
    records = runner.Results("coverage", args).complete(
        Job(name, "ours", seed, partial(fit, name, seed, args), partial(exact, name, args.quick))
        for seed in args.seeds
        for name in CASES
    )
    header = ["Quantity", "Covered", "Share", "Target", "Result", "Median width / value", "Worst"]
    header += ["Target", "Result", "Median value / exact", *tables.COST_COLUMNS]
    rows = [row(name, group) for name in CASES if (group := select(records, name, "ours"))]
    if rates := select(records, "rate", "ours"):
        rows.append(row("rate, of the saved frames", against_saved_frames(rates, args.quick)))
    print(tables.markdown(header, rows))


if __name__ == "__main__":
    main()
