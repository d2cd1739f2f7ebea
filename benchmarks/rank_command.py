"""Pairs per second with the AIB9 network: ``rank_command PATHS.npy RANKS ITERATIONS OUT.json``."""

import json
import sys
from pathlib import Path

from benchmarks import fitting
from benchmarks.clock import ClockedLoop
from benchmarks.models import Case
from isi_lightning.datamodules import TrajectoryDataModule
from isi_lightning.networks import MLP
from isi_lightning.problems import Committor
from isi_lightning.settings import Inner, Outer
from isi_lightning.systems import HiddenWells

# As many frames and features as the AIB9 data have.
CASE = Case(HiddenWells(n_features=177), "committor", steps=1000, n_paths=8000)


def main(file: str, ranks: str, iterations: str, out: str) -> None:
    clock, inner = ClockedLoop(), Inner(batch_size=1024, learning_rate=1e-3, regularisation=0)
    module = fitting.train(
        TrajectoryDataModule(**CASE.data_options(Path(file))),
        seed=0,
        quick=int(iterations) <= 2,
        callbacks=[clock],
        devices=int(ranks),
        problem=Committor(),
        network=MLP(width=150, depth=6),
        inner=inner,
        outer=Outer(iterations=int(iterations), refinement=0),
    )
    if module.trainer.is_global_zero:
        pairs = int(ranks) * inner.batch_size * module.inner.steps * len(clock.epochs)
        rates = {"inner": pairs / clock.inner_seconds, "whole": pairs / sum(clock.epochs)}
        Path(out).write_text(json.dumps(rates))


if __name__ == "__main__":
    main(*sys.argv[1:])
