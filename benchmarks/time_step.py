"""The error of a perfect method: the simulator's exact answers, against the grid's.

Paths are made by Euler–Maruyama steps, whose Markov chain is not quite the diffusion.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from benchmarks import tables
from isi_lightning.references.grid import GridReference
from isi_lightning.systems import ModelSystem, MullerBrown

_SPACING, _WIDTHS = 0.025, 4.5


def stepped(system: ModelSystem) -> GridReference:
    """A grid whose sites are linked by the simulator's own step."""
    grid, width = GridReference(system, _SPACING), np.sqrt(2 * system.time_step / system.beta)
    means = grid._sites + system.time_step * system.drift(grid._sites)
    near = KDTree(means).sparse_distance_matrix(
        KDTree(grid._sites), _WIDTHS * width, output_type="ndarray"
    )
    density, identity = np.exp(-((near["v"] / width) ** 2) / 2), sparse.eye_array(len(means))
    step = sparse.csr_array((density, (near["i"], near["j"])), shape=identity.shape)
    step = sparse.diags_array(1 / step.sum(axis=1)) @ step
    grid._generator = sparse.csr_array(step - identity) / system.time_step
    grid._reversible = False
    return grid


def errors(system: ModelSystem) -> list[float]:
    exact, simulated = system.reference(), stepped(system)
    outside = ~(simulated.states["A"] | simulated.states["B"])
    misses = simulated.committor() - exact.committor(simulated.points)
    # On equal sites, so that both sum over the same outline of A.
    population = GridReference(system, _SPACING).populations()["A"]
    return [
        np.sqrt(np.mean(misses[outside] ** 2)),
        simulated.mean_mfpt() / exact.mean_mfpt() - 1,
        simulated.populations()["A"] - population,
    ]


if __name__ == "__main__":
    header = ["β", "Committor RMSE", "MFPT, relative", "Population of A"]
    rows = ([beta, *(f"{x:.2g}" for x in errors(MullerBrown(beta)))] for beta in (1.5, 2))
    print(tables.markdown(header, rows))
