"""Write the stored runs that later releases must still open: python tests/stored/regenerate.py

Run it when a format version goes up, and keep the older versions' folders.
"""

import contextlib
import gzip
import json
import shutil
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).absolute().parents[1]))
from cli_support import PROBE, PROBLEMS, STATES, double_well, isi, tiny_config, write_config

from isi_lightning import load
from isi_lightning.datamodules import TrajectoryDataModule
from isi_lightning.runs.storage import FORMAT_VERSION


def fit(problem, out, *words):
    write_config("tiny.yaml", tiny_config("paths.npy", problem) | {"trainer": {"logger": False}})
    assert isi("fit", "-c", "tiny.yaml", "--out", out, *words) == 0
    Path("tiny.yaml").unlink()
    config = Path(out, "config.yaml")
    config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
    Path(out, "checkpoints/previous.ckpt").unlink(missing_ok=True)
    run = load(out)
    return {part: run(PROBE, part=part).tolist() for part in run.solutions}


def regenerate():
    np.save("paths.npy", double_well(40, 30))
    expected = {}
    for problem in PROBLEMS:
        expected[problem] = fit(problem, problem)
        shutil.rmtree(f"{problem}/checkpoints")
    expected["halfway"] = fit("committor", "halfway", "--trainer.max_epochs", 2)
    for name in ("summary.json", "history.json", "solution.pt"):  # as a kill would leave it
        Path("halfway", name).unlink()
    config = Path("halfway/config.yaml")
    config.write_text(config.read_text().replace("max_epochs: 2", "max_epochs: -1"))
    TrajectoryDataModule("paths.npy", lag=2, states=STATES, cache_dir="cache").prepare_data()
    Path("expected.json").write_text(json.dumps(expected) + "\n")
    for path in filter(Path.is_file, Path().rglob("*")):
        assert str(Path.cwd()).encode() not in path.read_bytes(), f"{path} names this folder"
    checkpoint = Path("halfway/checkpoints/last.ckpt")  # mostly zeros
    Path(f"{checkpoint}.gz").write_bytes(gzip.compress(checkpoint.read_bytes(), mtime=0))
    checkpoint.unlink()


if __name__ == "__main__":
    folder = Path(__file__).absolute().parent / f"v{FORMAT_VERSION}"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with contextlib.chdir(folder):
        regenerate()
