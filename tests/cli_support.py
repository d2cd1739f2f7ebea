"""Tiny data and configs for the tests of the command line."""

import json
from pathlib import Path

import numpy as np
import yaml

from isi_lightning.cli import main

STATES = {"A": "x0 < -0.8", "B": "x0 > 0.8"}
PROBE = np.stack([np.linspace(-1.2, 1.2, 13), np.zeros(13)], axis=1)
PROBLEMS = {"committor": "Committor", "mfpt": "MFPT", "spectrum": "Spectrum", "rate": "Rate"}


def double_well(runs=101, frames=40, seed=0):
    """Diffusion in (x0² − 1)², beside a fast coordinate. Frames are 0.05 apart."""
    rng = np.random.default_rng(seed)
    x, paths = rng.uniform(-1.3, 1.3, (runs, 2)), []
    for step in range(frames * 10):
        if step % 10 == 0:
            paths.append(x.copy())
        force = np.stack([-4 * x[:, 0] * (x[:, 0] ** 2 - 1), -8 * x[:, 1]], axis=1)
        x += 0.005 * force + 0.1 * rng.standard_normal(x.shape)
    return np.stack(paths, axis=1).astype(np.float32)


def tiny_config(data, problem="committor", **model):
    states = {} if problem == "spectrum" else STATES
    return {
        "model": {
            "problem": f"isi_lightning.{PROBLEMS[problem]}",
            "k": 2,
            "network": {"class_path": "isi_lightning.MLP", "init_args": {"width": 8, "depth": 2}},
            "inner": {"steps": 5, "batch_size": 64},
            "outer": {"iterations": 3, "refinement": 2},
            **model,
        },
        "data": {
            "class_path": "isi_lightning.datamodules.TrajectoryDataModule",
            "init_args": {"files": [str(data)], "lag": 2, "dt": 0.05, "states": states},
        },
    }


def write_config(path, config):
    Path(path).write_text(yaml.safe_dump(config))
    return path


def isi(*words):
    try:
        return main([str(word) for word in words])
    except SystemExit as stop:
        return stop.code


def refusal(capsys, *words):
    """The one line with which a command is refused."""
    capsys.readouterr()
    assert isi(*words) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}
