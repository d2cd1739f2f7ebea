"""Small runs for the tests of the report, the scan and the export."""

import numpy as np
import yaml
from cli_support import double_well
from lightning.pytorch import Trainer, seed_everything

from isi_lightning import MLP, SubspaceIteration, load
from isi_lightning.callbacks.run_folder import RunFolder
from isi_lightning.datamodules import TrajectoryDataModule
from isi_lightning.settings import Inner, Outer

ODD_NAME = r"<b>$\nosuch{$ & x"
STATES = {"A": "x < -0.8", "B": "x > 0.8"}


def write_table(path):
    paths = double_well(runs=60, frames=60)
    rows = np.c_[np.repeat(np.arange(60), 60), paths.reshape(-1, 2)]
    np.savetxt(path, rows, "%.5g", ",", header=f"run,x,{ODD_NAME}", comments="")
    return {"files": [str(path)], "lag": 2, "dt": 0.05, "states": STATES}


def fit(folder, problem, data, k=2, callbacks=(), logger=False, **model):
    """``data`` are the DataModule's arguments. Returns the run and the DataModule."""
    seed_everything(0, verbose=False)
    plain = all(isinstance(state, str) for state in data.get("states", {}).values())
    config = {"class_path": "isi_lightning.datamodules.TrajectoryDataModule", "init_args": data}
    writer = RunFolder(folder, config=yaml.safe_dump({"data": config}) if plain else None)
    module = SubspaceIteration(
        problem, k, MLP(16, 2), inner=Inner(15, 128), outer=Outer(4, refinement=0), **model
    )
    datamodule = TrajectoryDataModule(**data)
    Trainer(
        accelerator="cpu",
        devices=1,
        max_epochs=-1,
        logger=logger,
        callbacks=[*callbacks, writer],
        limit_val_batches=0,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module, datamodule)
    return load(folder), datamodule
