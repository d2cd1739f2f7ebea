"""The Müller–Brown studies' data sets. The lag is half a path, so it varies with the steps."""

from dataclasses import replace

import numpy as np

from benchmarks import models
from benchmarks.models import Case

SPECTRUM, COMMITTOR, DEEP = (models.CASES[f"mb_{n}"] for n in ("spectrum", "committor", "deep"))
BY_LAG = {f"spectrum_{n}": replace(SPECTRUM, steps=n) for n in (20, 100, 300, 1000, 2000)}
COMMITTOR_BY_LAG = {f"committor_{n}": replace(COMMITTOR, steps=n) for n in (4, 20, 100, 400, 2000)}
BY_SIZE = {f"paths_{n}": replace(COMMITTOR, n_paths=n) for n in (1000, 4000, 15_000)}
CASES = BY_LAG | COMMITTOR_BY_LAG | BY_SIZE | {"deep": DEEP}
BY_SIZE["committor_100"] = COMMITTOR


def eigenvalues(case: Case, rates: np.ndarray | None) -> dict[str, float]:
    if rates is None:
        return {}
    values = np.exp(-rates.real * case.lag * case.dt)
    return {f"eigenvalue_{i}": value for i, value in enumerate(values, 2)}
