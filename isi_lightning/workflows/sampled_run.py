"""From sampled runs to an ordinary rate run: their rate, with functions fitted to their pairs."""

from dataclasses import asdict, is_dataclass, replace
from typing import Any

import torch
import yaml
from lightning.pytorch.loggers import TensorBoardLogger

from isi_lightning.callbacks.run_folder import RunFolder
from isi_lightning.datamodules import sampled
from isi_lightning.datamodules.readers.units import as_option
from isi_lightning.errors import InputError
from isi_lightning.estimates.findings import count_entries
from isi_lightning.module import SubspaceIteration
from isi_lightning.problems import Rate
from isi_lightning.result import Result
from isi_lightning.runs import Run
from isi_lightning.runs.bare_run import BareRun
from isi_lightning.runs.layout import Layout
from isi_lightning.runs.storage import FORMAT_VERSION, write_json
from isi_lightning.runs.writer import write_config
from isi_lightning.sampling import verdict
from isi_lightning.sampling.pair_files import write_pairs
from isi_lightning.sampling.sampler import Sampler
from isi_lightning.storage import plugins
from isi_lightning.workflows.fit import train


def write_run(
    sampler: Sampler, layout: Layout, time_unit: str, progress: bool, options: dict[str, Any]
) -> Run:
    measurement, folder = verdict.measure(sampler), sampler.store.folder
    length = write_pairs(sampler, measurement.details["counted_runs"])
    lag = float(f"{length * sampler.dt:.12g}")
    stored = {"format_version": sampled.FORMAT_VERSION, **asdict(measurement)}
    write_json(folder / sampled.MEASUREMENT, stored)
    reading = {name: x for name, x in sampler.observer.reading.items() if x is not None}
    reading |= {
        "folder": str(folder.absolute()),
        "dt": as_option(lag) if time_unit == "ps" else lag,
    }
    data, config = sampled.SampledDataModule(**reading), _config(reading, sampler.seed, options)
    cautions = []
    if measurement.numbers.estimates and (cause := _obstacle(data)):
        cautions.append(f"The rate stands, but no committor was fitted, since {cause}")
    if cautions or not measurement.numbers.estimates:
        result = Result(
            "rate", measurement.findings, time_unit, lag, 1, measurement.numbers, {}, {}
        )
        result = replace(result, cautions=tuple(cautions), details=measurement.details)
        summary = {"format_version": FORMAT_VERSION, "finished": True, **result.summary()}
        if config:
            write_config(layout, config)
        write_json(layout.summary, summary)
        return BareRun(layout.folder, summary, data)
    if progress:
        print("\nFitting the committor to a sample of the runs.", flush=True)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(sampler.seed)
        module = SubspaceIteration(Rate(), **options)
    logger = TensorBoardLogger(layout.tensorboard, name="", version="", default_hp_metric=False)
    return train(
        module, data, RunFolder(layout.folder, False, True, config=config), progress, logger
    )


def _obstacle(data: sampled.SampledDataModule) -> str:
    """Why a rate's functions cannot be fitted, as where no run ever leaves B."""
    try:
        data.setup("fit")
        count_entries(Rate(), data.frames)
    except InputError as error:
        return str(error)
    return ""


def _config(reading: dict[str, Any], seed: int, options: dict[str, Any]) -> str | None:
    """One that repeats the last fit; ``None`` if that would take Python objects."""
    model = {name: asdict(x) if is_dataclass(x) else x for name, x in options.items()}  # type: ignore[arg-type]
    config = {
        "seed_everything": int(seed),
        "model": {"problem": {"class_path": "isi_lightning.Rate"}, **model},
        "data": {"class_path": plugins.class_path(sampled.SampledDataModule), "init_args": reading},
    }
    try:
        return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    except yaml.YAMLError:
        return None
