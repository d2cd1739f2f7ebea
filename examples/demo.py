"""Learn the Müller–Brown committor, score it against the grid solution, and draw both."""

import argparse
import logging
import warnings
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer, seed_everything
from matplotlib.figure import Figure

from isi_lightning import Committor, SubspaceIteration
from isi_lightning.callbacks.progress import Progress
from isi_lightning.datamodules import MullerBrownDataModule
from isi_lightning.metrics import RMSE, LogitRMSE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default=Path("runs/demo/committor.png"))
    parser.add_argument("--paths", type=int, default=50_000, help="short paths to simulate")
    args = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="lightning")

    seed_everything(0, verbose=False)
    data = MullerBrownDataModule(n_paths=args.paths)
    module = SubspaceIteration(Committor())
    trainer = Trainer(
        accelerator="cpu",
        max_epochs=-1,
        callbacks=[Progress()],
        logger=False,
        limit_val_batches=0,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(module, data)

    grid = data.reference()
    outside = ~(grid.states["A"] | grid.states["B"])
    points, exact = grid.points[outside], grid.committor()[outside]
    with torch.no_grad():
        learned = module.solution(torch.from_numpy(points)).numpy()
    print(f"\nStatus: {module.summary['status']}")
    print(f"Against the grid: RMSE {RMSE()(learned, exact):.4f}, ", end="")
    print(f"logit RMSE {LogitRMSE()(learned, exact):.2f}")
    draw(data, points, learned, exact, args.picture)
    print(f"Wrote {args.picture}")


def draw(data, points, learned, exact, path):
    """The grid's sites as pixels, under the potential's contours."""
    spacing = data.system.grid_spacing
    low, high = points.min(0), points.max(0)
    column, row = np.rint((points - low) / spacing).astype(int).T
    shape = (row.max() + 1, column.max() + 1)
    x, y = np.meshgrid(*(np.linspace(low[i], high[i], shape[1 - i]) for i in (0, 1)))
    energy = data.system.potential(np.stack([x, y], axis=-1))

    figure = Figure(figsize=(10.5, 3.6), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    committor = {"cmap": "RdBu_r", "vmin": 0, "vmax": 1}
    pictures = [
        (f"Learned from {data.n_paths:,} short paths", learned, committor),
        ("Grid solution", exact, committor),
        ("Learned − grid", learned - exact, {"cmap": "PuOr_r", "vmin": -0.1, "vmax": 0.1}),
    ]
    meshes = []
    for axes, (title, values, colours) in zip(panels, pictures, strict=True):
        image = np.full(shape, np.nan)
        image[row, column] = values
        meshes.append(axes.pcolormesh(x, y, image, **colours))
        levels = energy.min() + np.arange(1, 12)
        axes.contour(x, y, energy, levels, colors="k", linewidths=0.3, linestyles="solid")
        for name, region in data.system.regions.items():
            axes.text(*region.centre, name, ha="center", va="center", size=13, weight="bold")
        axes.set(title=title, xlabel="x0", aspect="equal")
    panels[0].set_ylabel("x1")
    figure.colorbar(meshes[1], ax=panels[:2], label="Chance of reaching B before A", shrink=0.8)
    figure.colorbar(meshes[2], ax=panels[2], shrink=0.8)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130, bbox_inches="tight")


if __name__ == "__main__":
    main()
