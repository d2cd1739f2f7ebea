"""How much of the exact rate is left when visits to B count only at saved frames."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from isi_lightning.references.grid import GridReference
from isi_lightning.systems import ModelSystem, MullerBrown

_SUBSTEPS = 24


def seen_share(system: ModelSystem, frame_time: float) -> float:
    """The MFPT from A to B, over that of the process seen once in every ``frame_time``."""
    grid = GridReference(system, 2 * system.grid_spacing)
    generator, outside = grid._generator.tocsc(), ~grid._b
    implicit_step = splu((sparse.eye(len(outside)) - frame_time / _SUBSTEPS * generator).tocsc())
    continuous = splu(-generator[outside][:, outside].tocsc())

    def change_in_a_frame(values: np.ndarray) -> np.ndarray:
        later = np.zeros(len(outside))
        later[outside] = values
        for _ in range(_SUBSTEPS):
            later = implicit_step.solve(later)
        return values - later[outside]

    ones = np.ones(outside.sum())
    shape, in_a = (len(ones), len(ones)), grid._a[outside]
    guess = LinearOperator(shape, lambda values: continuous.solve(values) / frame_time + values)
    seen, failed = gmres(LinearOperator(shape, change_in_a_frame), frame_time * ones, M=guess)
    if failed:
        raise RuntimeError("the solve for the saved frames did not converge")
    return float(continuous.solve(ones)[in_a].mean() / seen[in_a].mean())


if __name__ == "__main__":
    for beta in (1.5, 2):
        print(f"beta = {beta}: {seen_share(MullerBrown(beta), 0.25):.3f}")
