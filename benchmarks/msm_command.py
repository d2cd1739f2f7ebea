"""The MSM baseline's whole command, without torch: ``msm_command PATHS.npy DT OUT.npy``."""

import sys

import numpy as np

from isi_lightning.references.msm import MarkovStateModel
from isi_lightning.systems import MullerBrown


def main(file: str, dt: str, out: str) -> None:
    paths = np.load(file)
    lags = range(1, paths.shape[1])
    model = MarkovStateModel(MullerBrown().frames(paths, float(dt)), lags[-1])
    np.save(out, np.stack([model.with_lag(lag).committor() for lag in lags]))


if __name__ == "__main__":
    main(*sys.argv[1:])
