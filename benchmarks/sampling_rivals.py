"""Other ways to spend a budget of simulation on a rate. Each gives the rate and a status."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from benchmarks import fitting
from benchmarks.sampling_cases import Plane
from isi_lightning.datamodules import TrajectoryDataModule
from isi_lightning.problems import Rate

Answer = tuple[float | None, str | None]
_DT, _FRAMES = 0.02, 5  # of the runs for an ordinary fit
_SQUARE, _ROUNDS = 0.2, 100
_WALKERS, _SLICES = 10, 20


def uniform(case: Plane, budget: float, seed: int, quick: bool) -> Answer:
    """It is told where the system lives, which no other method is."""
    steps = round(_DT * _FRAMES / case.system.time_step)
    paths = case.system.simulate(round(budget / _DT / _FRAMES), steps, _FRAMES + 1, (), seed)
    return _fitted(case, paths, seed, quick)


def least_counts(case: Plane, budget: float, seed: int, quick: bool) -> Answer:
    """Each round starts in the squares with the fewest frames, in proportion to 1 / frames."""
    rng, size = np.random.default_rng(seed), round(budget / _DT / _FRAMES / _ROUNDS)
    starts, rounds = np.resize(np.array(case.starts, np.float32), (size, 2)), []
    every = round(_DT / float(case.engine.dt))
    for _ in range(_ROUNDS):
        rounds.append(case.engine.advance(starts, _FRAMES * every, rng.integers(2**31))[:, ::every])
        frames = np.concatenate(rounds)[:, 1:].reshape(-1, 2)
        squares = _squares(frames)
        chances = np.bincount(squares)[squares] ** -2.0
        starts = frames[rng.choice(len(frames), size, p=chances / chances.sum())]
    return _fitted(case, np.concatenate(rounds), seed, quick)


def ensemble_on_committor(case: Plane, budget: float, seed: int, quick: bool) -> Answer:
    """Weighted ensemble with the best bins that a hand could make: the exact committor's."""
    grid = case.system.reference()
    logits = logit(grid.committor().clip(1e-30, 1 - 1e-9))
    low = np.quantile(logits[~grid.states["A"] & (grid.committor() < 0.5)], 0.01)
    edges = np.linspace(low, 3, _SLICES)
    return _weighted_ensemble(
        case, lambda x: np.digitize(logit(grid.committor(x).clip(0, 1)), edges), budget, seed
    )


def ensemble_on_squares(case: Plane, budget: float, seed: int, quick: bool) -> Answer:
    return _weighted_ensemble(case, _squares, budget, seed)


def _weighted_ensemble(case: Plane, bins: Callable, budget: float, seed: int) -> Answer:
    """Walkers that reach B go back to A's start. The flux is averaged over the last 3/4."""
    rng, home, engine = np.random.default_rng(seed), case.starts[0], case.engine
    walkers, weights = np.array([home], np.float32), np.ones(1)
    spent, fluxes, n_frames = 0.0, [], round(_DT / float(engine.dt))
    while spent < budget:
        labels = np.unique(bins(walkers), return_inverse=True)[1]
        mass, order = np.bincount(labels, weights), np.argsort(labels, kind="stable")
        draws = (np.arange(len(mass) * _WALKERS) + rng.random()) / _WALKERS
        ladder = (weights / mass[labels])[order].cumsum()
        picks = order[ladder.searchsorted(draws).clip(max=len(order) - 1)]
        paths = engine.advance(walkers[picks], n_frames, rng.integers(2**31))
        walkers, weights = paths[:, -1], mass[labels[picks]] / _WALKERS
        has_arrived = case.system.states(paths)["B"].any(axis=1)
        walkers[has_arrived] = home
        spent += len(walkers) * _DT
        fluxes.append(weights[has_arrived].sum() / _DT)
    return float(np.mean(fluxes[len(fluxes) // 4 :])), None


def _squares(points: np.ndarray) -> np.ndarray:
    cells = np.floor(points / _SQUARE).astype(int) + 100
    return cells[:, 0] * 200 + cells[:, 1]


def _fitted(case: Plane, paths: np.ndarray, seed: int, quick: bool) -> Answer:
    data = TrajectoryDataModule(paths, 1, _DT, states=case.states)
    summary = fitting.train(data, seed, quick, problem=Rate()).summary
    return summary.get("rate"), summary["status"]
