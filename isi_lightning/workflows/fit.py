"""``fit``: from data to a run, with no Trainer in sight."""

import inspect
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment

from isi_lightning.callbacks.progress import Progress
from isi_lightning.callbacks.run_folder import RunFolder
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.trajectories import TrajectoryDataModule
from isi_lightning.errors import InputError, warn
from isi_lightning.metastable.problem import States
from isi_lightning.module import SubspaceIteration
from isi_lightning.problems import Problem
from isi_lightning.runs import Run
from isi_lightning.workflows.quiet import quiet_lightning
from isi_lightning.workflows.states import find_states


def fit(
    problem: Problem,
    data: Any,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    seed: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Run:
    """Solve a problem on one device. A run that has not converged gives a warning.

    Args:
        data: files or arrays, as ``TrajectoryDataModule`` takes them, or a DataModule.
        out: a run folder to write. With ``overwrite``, it may hold a run already.
        seed: by default, one from torch's generator.
        progress: print what was understood of the data, and the iterations.
        options: arguments of ``TrajectoryDataModule``, such as ``lag`` and ``states``, and of
            ``SubspaceIteration``, such as ``k`` and ``network``. Of the latter, ``States`` takes
            only ``start_from``.
    """
    if isinstance(problem, States):
        say = print if progress else lambda _: None
        return with_warning(find_states(problem, data, options, out, overwrite, seed, say))
    of_module, of_data = (
        {name: options.pop(name) for name in inspect.signature(kind).parameters if name in options}
        for kind in (SubspaceIteration, TrajectoryDataModule)
    )
    if options:
        raise InputError(f"fit has no option {next(iter(options))!r}")
    if not isinstance(data, PairDataModule):
        data = TrajectoryDataModule(data, **of_data)
    elif of_data:
        raise InputError(f"give {', '.join(of_data)} to the DataModule itself")
    with torch.random.fork_rng(devices=[], enabled=seed is not None):
        if seed is not None:
            torch.manual_seed(seed)
        module = SubspaceIteration(problem, **of_module)
    folder = RunFolder(out, overwrite=overwrite) if out else None
    return with_warning(train(module, data, folder, progress))


def train(
    module: SubspaceIteration,
    data: PairDataModule,
    folder: RunFolder | None,
    progress: bool,
    logger: Logger | bool = False,
) -> Run:
    callbacks: list[Callback] = [folder] if folder else []
    with quiet_lightning():
        Trainer(
            accelerator="cuda" if torch.cuda.is_available() else "cpu",
            devices=1,
            plugins=[LightningEnvironment()],  # one process, whatever SLURM has allotted
            max_epochs=-1,
            callbacks=[*callbacks, *[Progress()] * progress],
            logger=logger,
            log_every_n_steps=1,
            limit_val_batches=0,
            enable_checkpointing=bool(folder),
            enable_progress_bar=progress,
            enable_model_summary=False,
        ).fit(module, data, ckpt_path=folder.ckpt_path if folder else None)  # if requeued
    run = module.to_run()
    run.folder = folder.layout.folder if folder else None
    return run


def with_warning(run: Run) -> Run:
    if run.summary["status"] != "converged":
        warn(f"the status is {run.summary['status']}. {run.summary['advice']}")
    return run
