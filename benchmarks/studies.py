"""The paper's Müller–Brown studies: the lag, the amount of data, and the deep intermediate."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lightning.pytorch import Callback

from benchmarks import fitting, rivals, runner, study_pictures, tables
from benchmarks.models import Case, K
from benchmarks.runner import Job, Meter, Record
from benchmarks.study_cases import CASES, eigenvalues
from benchmarks.tables import median_of, number, select
from isi_lightning.links import Identity
from isi_lightning.references.msm import MarkovStateModel
from isi_lightning.settings import Additions, Inner, Outer

# Without annealing, the default learning rate would leave too much jitter.
_PLAIN = {"additions": Additions.none(), "inner": Inner(200, 1024, 1e-3, regularisation=0)}
OPTIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "l2": {"link": Identity()},
    "richardson": {**_PLAIN, "k": 1, "outer": Outer(40, refinement=0, memory=1)},
    "subspace": {**_PLAIN, "k": 2, "outer": Outer(30, refinement=10, memory=4)},
}
METHODS = (*OPTIONS, "msm")
SCORES = {
    "spectrum": ("subspace_distance", "slowest_rate_error", "eigenvalue_2", "eigenvalue_3"),
    "committor": ("rmse", "logit_rmse"),
}


class _Trace(Callback):
    """The errors after each outer iteration. They steer nothing."""

    def __init__(self, case: Case, quick: bool) -> None:
        self.case, self.quick = case, quick
        self.rows: list[dict] = []

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        errors = self.case.errors(self.case.answer(module, self.quick), self.quick)
        self.rows.append({"steps": module.outer_count * module.inner.steps, **errors})


def fit(name: str, method: str, seed: int, args: Namespace, meter: Meter) -> Record:
    case = CASES[name]
    if method in ("richardson", "subspace"):
        case = replace(case, lag=4)  # the whole path, as in the paper, with a frame for each memory
    trace = _Trace(case, args.quick)
    callbacks = [trace] if name == "deep" else []
    module = case.train(seed, args, meter, callbacks=callbacks, **OPTIONS[method])
    answer, record = case.answer(module, args.quick), case.record(module, args.quick)
    record["scores"] |= eigenvalues(case, answer.relaxation_rates)
    return record | {"trace": trace.rows, "arrays": {"values": answer.values}}


def msm(name: str, seed: int, args: Namespace, meter: Meter) -> Record:
    """At our lag where the lag is what varies, and otherwise at its best."""
    case = CASES[name]
    if name == "deep":
        return rivals.msm(case, seed, args, meter)
    frames, points = case.frames(case.file(seed, args)), case.reference(args.quick).points
    with meter:
        model = MarkovStateModel(frames, rivals.LAGS[-1], 30 if args.quick else 400, seed)
        answer = rivals.solve(model.with_lag(case.lag), case.problem, points)
    return {"scores": case.errors(answer, args.quick) | eigenvalues(case, answer.relaxation_rates)}


def jobs(args: Namespace) -> Iterator[Job]:
    for seed in args.seeds:
        for name, case in CASES.items():
            solve = partial(case.reference, args.quick)
            others = ("richardson", "subspace") if name == "deep" else ("l2",)
            for method in ("defaults", *(others if case.problem == "committor" else ())):
                yield Job(name, method, seed, partial(fit, name, method, seed, args), solve)
            yield Job(name, "msm", seed, partial(msm, name, seed, args), solve)


def rows(records: Sequence[Record], problem: str, quick: bool) -> Iterator[list[object]]:
    for name, case in CASES.items():
        methods = [m for m in METHODS if case.problem == problem and select(records, name, m)]
        for method in methods:
            lag = (4 if method in ("richardson", "subspace") else case.lag) * case.dt
            shown = "its best" if (name, method) == ("deep", "msm") else f"{lag:g}"
            scores = (f"{median_of(records, name, method, s):.4g}" for s in SCORES[problem])
            cost = tables.cost(select(records, name, method))
            yield [name, number(case.n_paths), shown, method, *scores, *cost]
        if methods and problem == "spectrum":
            exact = eigenvalues(case, case.reference(quick).spectrum(K)[0]).values()
            yield [name, "", shown, "grid", "", "", *(f"{v:.4g}" for v in exact), *[""] * 4]


def main(argv: Sequence[str] | None = None) -> None:
    args = runner.parser(__doc__, CASES, METHODS, [0]).parse_args(argv)
    fitting.import_everything()
    results = runner.Results("studies", args)
    records = results.complete(jobs(args))
    for problem, scores in SCORES.items():
        header = ["Case", "Paths", "Lag", "Method", *scores, *tables.COST_COLUMNS]
        print(tables.markdown(header, rows(records, problem, args.quick)))
    for path in study_pictures.draw(results, records, args.quick):
        print(f"Wrote {path}", file=sys.stderr)


if __name__ == "__main__":
    main()
