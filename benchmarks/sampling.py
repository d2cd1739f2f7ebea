"""isi sample beside other ways to spend the same budget, and on the rare peptide."""

import json
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import fitting, runner, sampling_rivals, tables
from benchmarks.runner import Job, Meter, Record
from benchmarks.sampling_cases import BUDGET, FURTHER, PLANES
from benchmarks.tables import by_seed, number, select
from isi_lightning.sampling.store import Store
from isi_lightning.settings import Outer
from isi_lightning.workflows.sample import sample

RIVALS = {
    "uniform": sampling_rivals.uniform,
    "least_counts": sampling_rivals.least_counts,
    "ensemble_on_committor": sampling_rivals.ensemble_on_committor,
    "ensemble_on_squares": sampling_rivals.ensemble_on_squares,
}
PEPTIDE_RATE = 1 / 4.09e6  # per ps, by reactive flux


def ours(case: Any, seed: int, args: Namespace, meter: Meter) -> Record:
    """The last fit has no part in the rate or the status, so it is cut short."""
    with meter:
        run = sample(
            case.engine, case.starts, states=case.states, budget=_budget(args), seed=seed,
            out=runner.scratch_file("run"), outer=Outer(iterations=1, refinement=0),
        )  # fmt: skip
    return _scored(run.summary, case.rate)


def rival(name: str, case: Any, seed: int, args: Namespace, meter: Meter) -> Record:
    with meter:
        rate, status = RIVALS[name](case, _budget(args), seed, args.quick)
    return _scored({"rate": rate, "status": status}, case.rate)


def peptide(seed: int, args: Namespace, meter: Meter) -> Record:
    """The whole command, on every core. So run it alone."""
    folder, out = args.data / "ala2-rare", runner.scratch_file("run")
    words = ["--system", "system.xml", "--integrator", "integrator.xml"]
    words += ["--start", "start-A.pdb", "start-B.pdb", "--A", "-175 < phi2 < -60"]
    words += ["--B", "40 < phi2 < 80", "--budget", "0.1ns" if args.quick else "50ns"]
    command = [sys.executable, "-m", "isi_lightning", "sample", *words, "--seed", str(seed)]
    with meter:
        began = time.perf_counter()
        subprocess.run([*command, "--out", str(out)], cwd=folder, check=True)
        whole = time.perf_counter() - began
    summary = json.loads((out / "summary.json").read_text())
    simulating = Store(out / "sampling").rounds()[1][-1]["engine_seconds"]
    record = _scored(summary, PEPTIDE_RATE)
    return record | {"scores": record["scores"] | {"time_ratio": whole / simulating}}


def jobs(args: Namespace) -> Iterator[Job]:
    for seed in args.seeds:
        for name, case in (PLANES | FURTHER).items():
            prepare = partial(getattr, case, "rate")
            yield Job(name, "ours", seed, partial(ours, case, seed, args), prepare)
            for method in RIVALS if name in PLANES else ():
                yield Job(name, method, seed, partial(rival, method, case, seed, args), prepare)
        if (args.data / "ala2-rare").is_dir():
            yield Job("peptide", "ours", seed, partial(peptide, seed, args))


def _budget(args: Namespace) -> float:
    return BUDGET / 50 if args.quick else BUDGET * args.budget


def _scored(summary: dict[str, Any], exact: float) -> Record:
    kept = ("status", "rate_interval", "reverse_rate", "reverse_rate_interval", "reverse_doubts")
    ratio = summary["rate"] / exact if summary.get("rate") is not None else None
    low, high = summary.get("rate_interval") or (0, 0)
    scores = {"ratio": ratio, "error": None if ratio is None else abs(ratio - 1)}
    return {name: summary.get(name) for name in kept} | {
        "covers": bool(low <= exact <= high),
        "truth": exact,
        "scores": scores,
    }


def row(records: Sequence[Record], name: str, target: tables.Target) -> list[object]:
    own = select(records, name, "ours")
    errors = {m: by_seed(select(records, name, m), "error").values() for m in ("ours", *RIVALS)}
    cells = [f"{number(target.median(x))} ({len(x)})" if x else "" for x in errors.values()]
    covered = f"{sum(record.get('covers', False) for record in own)}/{len(own)}"
    judged = [target, target.verdict(target.median(errors["ours"])), covered, tables.statuses(own)]
    return [name, number(own[0].get("truth")), *cells, *judged]


def main(argv: Sequence[str] | None = None) -> None:
    cases = PLANES | FURTHER
    parser = runner.parser(__doc__, [*cases, "peptide"], ["ours", *RIVALS], range(10))
    parser.set_defaults(cases=list(cases))
    parser.add_argument("--data", type=Path, default=runner.DATA, help="holds ala2-rare/")
    parser.add_argument("--budget", type=float, default=1, help="a share of the usual 10,000")
    args = parser.parse_args(argv)
    fitting.import_everything()
    name = "sampling" if args.budget == 1 else f"sampling-{round(args.budget * BUDGET)}"
    records = runner.Results(name, args).complete(jobs(args))
    header = ["Case", "Exact", "Ours", *RIVALS, "Target", "Result", "Covered", "Statuses"]
    rows = (row(records, n, c.target) for n, c in cases.items() if select(records, n, "ours"))
    print("The rate's median relative error (seeds):\n", tables.markdown(header, rows), sep="\n")
    if found := [r for r in select(records, "peptide", "ours") if "error" not in r]:
        header = ["Seed", "Rate over the reference", "Covered", "Status", "Whole time / simulating"]
        scores = [(r, r["scores"]["ratio"], r["scores"]["time_ratio"]) for r in found]
        lines = [[r["seed"], number(x), r["covers"], r["status"], number(t)] for r, x, t in scores]
        print(tables.markdown(header, lines))
        print(f"Median whole time: {median(r['wall'] for r in found):.0f} s")


if __name__ == "__main__":
    main()
