"""Small pictures for the docs."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image

STYLE = rc_context({"font.size": 8, "axes.titlesize": 8, "legend.frameon": False})


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure((2.6 * columns, 2.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def mean_map(axes: Any, xy: np.ndarray, values: np.ndarray, bins: Any, **style: Any) -> Any:
    """The mean value in each bin of the plane."""
    counts, x, y = np.histogram2d(*xy.T, bins)
    sums = np.histogram2d(*xy.T, (x, y), weights=values)[0]
    return axes.pcolormesh(x, y, (sums / np.where(counts, counts, np.nan)).T, **style)


def save(figure: Figure, path: Path) -> Path:
    """With a palette, which takes a third of the space."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        path, optimize=True
    )
    return path
