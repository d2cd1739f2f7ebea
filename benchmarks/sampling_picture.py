"""The picture of docs/sampling.md, from a run of its first command."""

import argparse

import numpy as np
from matplotlib.image import imsave

from benchmarks.runner import ROOT
from isi_lightning.analysis.diagnosis import diagnose
from isi_lightning.datamodules.sampled import SampledDataModule
from isi_lightning.report import sampling, sections
from isi_lightning.runs import load
from isi_lightning.views.canvas import pixels

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    run = load(parser.parse_args().run)
    data = run.datamodule()
    assert isinstance(data, SampledDataModule)
    found = diagnose(run, data, "phi2,psi2")
    maps = sampling.start_maps(data, found.coordinates, sections.landmarks(found))
    rounds = [record for record in run.summary["rounds"] if record["rate"]]
    figures = [*maps, sampling.rate_plot(rounds, run.summary["time_unit"])]
    imsave(ROOT / "docs" / "images" / "sampling.png", np.hstack(list(map(pixels, figures))))
