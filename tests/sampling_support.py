"""Engines with exact rates, and a small sampling run."""

import numpy as np

from isi_lightning import Engine, Inner, Outer, sample

ROUGH = {"inner": Inner(steps=4, batch_size=64), "outer": Outer(iterations=1, refinement=0)}
STATES = {"A": "x0 < -0.9", "B": "x0 > 0.9"}
STARTS = [[-1.0], [1.0]]


class DoubleWell(Engine):
    """Diffusion in height · (x² − 1)², with kT = 1."""

    dt = 0.01

    def __init__(self, height=8.0):
        self.height = height

    def advance(self, starts, n_frames, seed):
        rng, path = np.random.default_rng(seed), [starts]
        for _ in range(10 * n_frames):
            x = path[-1]
            drift = -4 * self.height * x * (x * x - 1)
            path.append(x + 1e-3 * drift + 2e-3**0.5 * rng.standard_normal(x.shape))
        return np.stack(path[::10], axis=1)

    @property
    def rate(self):
        """By quadrature. Half of the time is spent on each side."""
        x, step = np.linspace(-2, 2, 4001, retstep=True)
        density = np.exp(-self.height * (x * x - 1) ** 2)
        return 2 / (density.sum() * step) / ((1 / density[abs(x) < 0.9]).sum() * step)


class Walker(Engine):
    """A walk on sites that remembers its direction, which the features do not show."""

    dt, feature_columns, n = 1, ["x0"], 14
    states = {"A": "x0 < 0.5", "B": "x0 > 12.5"}  # noqa: RUF012

    def __init__(self):
        self.points = np.array([(site, way) for site in range(self.n) for way in (-1, 1)], float)
        self.matrix = np.zeros((2 * self.n, 2 * self.n))
        for row, (site, way) in enumerate(self.points.astype(int)):
            up = 0.15 + 0.35 * (way > 0) if site < 9 else 0.5 + 0.35 * (way > 0)
            self.matrix[row, 2 * min(site + 1, self.n - 1) + 1] += up
            self.matrix[row, 2 * max(site - 1, 0)] += 1 - up

    def advance(self, starts, n_frames, seed):
        rng, rows = (
            np.random.default_rng(seed),
            [(2 * starts[:, 0] + (starts[:, 1] > 0)).astype(int)],
        )
        for _ in range(n_frames):
            rows.append((self.matrix[rows[-1]].cumsum(1) < rng.random((len(starts), 1))).sum(1))
        return self.points[np.stack(rows, axis=1)]

    def rates(self):
        """Both ways, from the chain of (state, last visited) solved exactly."""
        size, site = len(self.matrix), self.points[:, 0]
        joint = np.zeros((2, size, 2, size))
        for side in (0, 1):
            sides = np.where(site == 0, 0, np.where(site == self.n - 1, 1, side))
            joint[side][:, sides, np.arange(size)] = self.matrix
        weights = np.linalg.matrix_power(joint.reshape(2 * size, -1), 2**22)[0].reshape(2, size)
        return [weights[s] @ joint[s][:, 1 - s].sum(1) / weights[s].sum() for s in (0, 1)]


def small(out, engine=None, starts=STARTS, **options):
    options = {"states": STATES, "budget": 60, **ROUGH} | options
    return sample(engine or DoubleWell(4), starts, out=out, **options)
