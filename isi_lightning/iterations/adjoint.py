"""The same iteration on the adjoint operator: stationary weights and the backward committor."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from isi_lightning import linalg
from isi_lightning.coarse import CoarseChain
from isi_lightning.iterations.base import (
    SLOW_MODE,
    Examples,
    Iteration,
    leading_modes,
    unit_columns,
)
from isi_lightning.iterations.prediction import PredictionIteration
from isi_lightning.paths import Pairs, Paths, Sample, last_marked
from isi_lightning.settings import Additions
from isi_lightning.solution import Solution

# Frames with less than this stationary weight have predecessors that the data hardly sample.
_RARE = 0.05


class StationaryIteration(Iteration):
    """The first function is the weight w. The adjoint's other slow modes are w times the others.

    The adjoint carries weight from a pair's start to its end. So a frame's mass in the loss is
    that of the pair that starts there, and its target is what the pair that ends there brings.
    """

    def examples(self, paths: Paths, alpha: float) -> Examples:
        pairs, iterate = self.pairs(paths, paths.lag, "training"), self.iterate(paths)
        weights = iterate[:, :1]
        leaving = torch.zeros_like(weights).index_add_(0, pairs.start, pairs.weight[:, None])
        carried = leaving * weights * torch.cat([torch.ones_like(weights), iterate[:, 1:]], dim=1)
        target = ((1 - alpha) * carried).index_add_(0, pairs.end, alpha * carried[pairs.start])
        mass = torch.cat([leaving, leaving * weights], dim=1)
        chance = leaving[:, 0].clone().index_add_(0, pairs.end, pairs.weight)
        rows = chance.nonzero()[:, 0]
        factor = 2 / chance[rows, None]
        if self.additions.tail_weights:
            factor = factor * self.solution.link.emphasis(weights[rows])
        return Examples(rows, chance[rows], mass[rows] * factor, target[rows] * factor)

    def correlations(self, sample: Sample, tests: Tensor | None, memory: int) -> np.ndarray:
        """How each trial function changes each test's mean; the last row is their own means."""

        def sums(paths: Paths, pairs: Pairs) -> Tensor:
            observed = self.functions(paths)[:, 1:] if tests is None else tests[self.cell_of(paths)]
            change = observed[pairs.end] - observed[pairs.start]
            left = torch.nn.functional.pad(change, (0, 1), value=1.0)
            return pairs.gram(left, self.trials(paths)[pairs.start], sample.n_groups)

        return self.sum(sample, sums)

    def solve(self, correlations: np.ndarray) -> np.ndarray:
        others = linalg.solve(correlations[:-1, 1:], -correlations[:-1, 0])
        return np.concatenate([[1], others])[:, None]

    def trials(self, paths: Paths) -> Tensor:
        values = self.functions(paths)
        return values[:, :1] * torch.nn.functional.pad(values[:, 1:], (1, 0), value=1.0)

    def test_functions(self, sample: Sample, chain: CoarseChain) -> Tensor | None:
        """The adjoint of the adjoint: forward solutions on the cells."""
        if not self.additions.adjoint_tests:
            return None
        sums = self.sum(
            sample,
            lambda paths, pairs: self.by_cell(paths, pairs, self.functions(paths)[pairs.start]),
        )[:, 1:]
        average = chain.stationary_weights() @ sums / chain.mass.sum()
        mass = self.sum(
            sample, lambda paths, pairs: self.by_cell(paths, pairs, pairs.survival[:, None])
        )
        return self.tensor(chain.accumulate(sums - mass * average * chain.mass.sum() / mass.sum()))

    def adopt(self, correlations: np.ndarray, sample: Sample) -> None:
        super().adopt(correlations, sample)

        def sums(paths: Paths, pairs: Pairs) -> Tensor:
            return torch.stack([self.values(paths)[pairs.start] @ pairs.weight, pairs.weight.sum()])

        total, weight = self.sum(sample, sums)
        self.solution.scale *= weight / total

    def orthonormalise(self, sample: Sample) -> None:
        """The other functions are taken orthogonal to the constant, whose mode is w itself."""

        def sums(paths: Paths, pairs: Pairs) -> Tensor:
            values = self._factors(paths)[pairs.start]
            return pairs.gram(values, values)

        k, gram = self.progress.k, self.sum(sample, sums)
        if not np.isfinite(gram).all():
            raise FloatingPointError("the network's outputs are not finite")
        self.progress.independence = linalg.independence(gram)
        self.transform[:k, :k] = self.tensor(linalg.orthonormaliser(gram / gram[0, 0]))

    def iterate(self, paths: Paths) -> Tensor:
        if self.progress.count == 0:
            return super().iterate(paths)
        k = self.progress.k
        values = self._factors(paths) @ self.transform[:k, :k]
        values[:, 0] = self.leading_function(paths)
        return values

    def coarse_solution(self, sample: Sample, chain: CoarseChain) -> np.ndarray:
        values, vectors = chain.modes()
        self.progress.first = 1
        slow = int((np.abs(values) > SLOW_MODE).sum())
        start = leading_modes(vectors, self.asked_k or min(self.width, max(2, slow)))
        start[:, 0] = 1
        start = unit_columns(start, chain.mass)
        if self.additions.coarse_start:
            start[:, 0] = chain.stationary_weights()
        return start

    def residuals(self, paths: Paths, pairs: Pairs) -> Tensor:
        """The change in √w, which neither the heaviest nor the lightest frames dominate."""
        roots = self.values(paths).sqrt()
        return roots[pairs.end] - roots[pairs.start]

    def balanced(self, sample: Sample) -> Tensor:
        """A factor on w for each cell, with which as much weight enters every cell as leaves it."""
        chain = CoarseChain(self.count_transitions(sample, self.values), stops=False)
        return self.tensor(chain.stationary_weights())

    def _factors(self, paths: Paths) -> Tensor:
        return torch.nn.functional.pad(self.functions(paths)[:, 1:], (1, 0), value=1.0)


class BackwardIteration(PredictionIteration):
    """A prediction for the time-reversed stationary process, with no reversibility assumed.

    Pairs are read from their last frame back, and weighted by w at their first.
    """

    def __init__(
        self, solution: Solution, k: int | None, additions: Additions, stationary: Iteration
    ) -> None:
        super().__init__(solution, k, additions)
        self._weights_of = stationary.values

    def make_pairs(self, paths: Paths, origins: Tensor, lag: int, elapsed: int) -> Pairs:
        inside, weights = self.terms(paths).inside, self._weights_of(paths)
        origins = origins[inside[origins + lag]]
        start = origins + lag
        end = torch.maximum(start - elapsed, last_marked(~inside)[start])
        # Any function of the start may divide the weights. This one evens out the coverage.
        weight = paths.weights[origins] * weights[origins] / (weights[start] + _RARE)
        pairs = Pairs.between(paths, start, end)
        return replace(pairs, weight=weight, group=paths.groups[origins])
