"""``sample``: from an engine and a start to a rate run."""

import inspect
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.datamodules import sampled
from isi_lightning.datamodules.features import Featuriser
from isi_lightning.datamodules.quoting import listing
from isi_lightning.errors import InputError, warn
from isi_lightning.module import SubspaceIteration
from isi_lightning.problems import Rate
from isi_lightning.runs import Run, load
from isi_lightning.runs.layout import Layout
from isi_lightning.runs.writer import is_finished
from isi_lightning.sampling import arguments, folder, verdict
from isi_lightning.sampling.engine import Engine
from isi_lightning.sampling.launcher import Launcher
from isi_lightning.sampling.observer import Observer
from isi_lightning.sampling.plan import Plan
from isi_lightning.sampling.progress import RoundLog, description
from isi_lightning.sampling.sampler import Sampler
from isi_lightning.sampling.store import Store
from isi_lightning.storage.identity import refuse_differences
from isi_lightning.workflows.fit import with_warning
from isi_lightning.workflows.sampled_run import write_run


def sample(
    engine: Engine,
    starts: Any,
    *,
    states: dict[str, Any],
    budget: float | str,
    out: str | Path,
    precision: float | None = None,
    executor: Executor | None = None,
    tasks: int = 8,
    resume: bool = False,
    overwrite: bool = False,
    seed: int = 0,
    progress: bool = False,
    features: str | Featuriser | None = None,
    selection: str | None = None,
    columns: list[str] | str | None = None,
    **options: Any,
) -> Run:
    """Simulate where it helps most, and give the rate from A to B.

    Args:
        starts: one frame in A or more, and any number in B.
        states: an expression or a function for each of ``"A"`` and ``"B"``.
        budget: all the simulated time, with a unit if ``dt`` has one: ``10_000`` or ``"50ns"``.
        precision: stop once the rate is known to this share, at 95%.
        executor: runs the simulations; by default this process does.
        tasks: into how many each generation of runs is divided. At least the executor's workers.
        resume: go on with the sampling in ``out``, perhaps with a larger budget.
        features, selection, columns: as for ``TrajectoryDataModule``.
        options: arguments of ``SubspaceIteration``, for the last fit.
    """
    _check_options(precision, tasks, seed, options)
    layout, (dt, total, unit) = Layout(out), arguments.times(engine, budget)
    store = Store(layout.folder / sampled.FOLDER)
    is_resumed = folder.is_resumed(layout, store, resume, overwrite)
    frames = engine.frames_from(starts)
    if not np.isfinite(frames).all():
        raise InputError("a start holds a number that is not finite")
    reading = {"states": states, "features": features, "selection": selection, "columns": columns}
    observer = Observer.of(engine, frames, reading)
    arguments.check_starts(observer, frames)
    identity = arguments.identity(observer, frames, seed)
    if is_resumed:
        refuse_differences("settings", store.setup()["identity"], identity, "sampling")
    plan = Plan(math.floor(total / dt + 1e-6), frames[0].nbytes, 4 * observer.encoder.n_features)
    if not is_resumed and (need := plan.most_runs * plan.restart_bytes) > store.free_bytes():
        warn(f"the restarts may take {need / 1e9:.2g} GB, more than is free in {layout.folder}")
    sampler = Sampler(Launcher(engine, executor, tasks), observer, plan, store, dt, seed)
    if progress:
        print(description(observer, len(frames), total, dt, unit), end="\n\n", flush=True)

    with ExitStack() as stack:
        if is_resumed:
            stack.enter_context(folder.alone_in(store.folder))
            sampler.resume()
        else:
            tree, restarts = sampler.try_engine(frames)
            stack.enter_context(folder.alone_in(store.folder))
            folder.clear(layout, continuing=False)
            store.begin({"identity": identity, "atoms": observer.encoder.schema.atoms}, restarts)
            sampler.begin(tree)
        logs, done = layout.tensorboard / sampled.FOLDER, len(sampler.records) * is_resumed
        log = stack.enter_context(closing(RoundLog(logs, done, total, unit, progress)))
        for record in sampler.records[done:]:
            log(record)
        for record in _rounds(sampler, precision, layout):
            log(record)
        if is_finished(layout):
            return with_warning(load(layout.folder))
        return with_warning(write_run(sampler, layout, unit, progress, options))


def _rounds(sampler: Sampler, precision: float | None, layout: Layout) -> Iterator[dict[str, Any]]:
    """Until the budget is spent, the precision is reached, or the engine mostly fails."""
    while not (precision and _is_precise(sampler, precision)) and sampler.has_budget:
        if layout.holds_run():
            folder.clear(layout, continuing=True)
        yield sampler.play_round()
        if verdict.is_hopeless(*sampler.records[:-3:-1]):
            return


def _is_precise(sampler: Sampler, precision: float) -> bool:
    """The round's own estimate is the quick test. The whole verdict must then agree."""

    def is_narrow(interval: Any) -> bool:
        return bool(interval and math.sqrt(interval[1] / interval[0]) <= 1 + precision)

    if not is_narrow(sampler.records[-1]["rate_interval"]):
        return False
    found = verdict.measure(sampler)
    return not found.findings and is_narrow(found.numbers.estimates["rate"].interval)


def _check_options(precision: float | None, tasks: int, seed: int, options: dict[str, Any]) -> None:
    if precision is not None and not (isinstance(precision, int | float) and 0 < precision <= 1):
        raise InputError(f"the precision must be a share from 0 to 1, such as 0.2, not {precision}")
    for name, value, least in (("tasks", tasks, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or not least <= value < 2**32:
            raise InputError(f"{name} must be a whole number from {least} to 2³² − 1, not {value}")
    if unknown := options.keys() - inspect.signature(SubspaceIteration).parameters.keys():
        raise InputError(f"sample has no option {listing(sorted(unknown))}")
    SubspaceIteration(Rate(), **options)
