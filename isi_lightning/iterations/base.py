"""What all subspace iterations share: U·K ≈ A·Ũ, then QR, a new K and a Galerkin solve."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from isi_lightning import linalg
from isi_lightning.coarse import CoarseChain
from isi_lightning.errors import InputError
from isi_lightning.iterations.cells import MAX_CELLS, Cells
from isi_lightning.iterations.progress import DRIFT_WINDOW, SNAPSHOTS, Progress
from isi_lightning.paths import Pairs, Paths, Sample, Subset
from isi_lightning.settings import Additions
from isi_lightning.solution import Solution

# With k left open: a mode gets a function if one iteration leaves more than this much of it.
SLOW_MODE = 0.6
_WATCHED_FRAMES = 1024


class Examples(NamedTuple):
    """One application of the operator, as a regression: minimise Σ mass·V(output) − target·output.

    Attributes:
        rows: the frames that the network sees.
        chance: each one's weight in the draw of a batch.
        mass: two columns: for the first function, and for all others.
        target: a column per function.
    """

    rows: Tensor
    chance: Tensor
    mass: Tensor
    target: Tensor


class Iteration(nn.Module):
    """The state and the steps of one problem's outer loop.

    Attributes:
        solution: the network after the last inner loop, with its Galerkin coefficients.
        earlier: snapshots of the solution. The cells are read through the first.
        start: the first iterate, as a value per cell.
        transform: takes the network's functions φ to the orthonormal φ̃.
        restart: coefficients of the combination that the first function continues from.
        counts: the coarse chain's.
    """

    stops = False
    watches_gap = True
    start: Tensor
    transform: Tensor
    restart: Tensor
    counts: Tensor

    def __init__(self, solution: Solution, k: int | None, additions: Additions) -> None:
        super().__init__()
        self.solution, self.asked_k, self.additions = solution, k, additions
        self.width = width = len(solution.coefficients)
        self.earlier = nn.ModuleList(copy.deepcopy(solution) for _ in range(SNAPSHOTS))
        self.cells = Cells(solution.inputs.n_slow, width)
        for name, value in {
            "start": torch.zeros(MAX_CELLS, width),
            "transform": torch.eye(width),
            "restart": torch.eye(width),
            "counts": torch.zeros(MAX_CELLS, MAX_CELLS + 1),
        }.items():
            self.register_buffer(name, value.double())
        self.progress = Progress()
        self._iterate_version = object()
        self._recent: list[Tensor] = []
        self._random_start = torch.randn(solution.inputs.size + 1, width)

    # What each kind of operator defines.

    def make_pairs(self, paths: Paths, origins: Tensor, lag: int, elapsed: int) -> Pairs:
        """The pairs of length ``lag`` from these origins, after ``elapsed`` frames."""
        return Pairs.between(paths, origins, origins + elapsed)

    def coarse_solution(self, sample: Sample, chain: CoarseChain) -> np.ndarray:
        """Choose k, and give the first iterate on the cells."""
        raise NotImplementedError

    def constrain(self, values: Tensor, paths: Paths) -> Tensor:
        """Impose what is known of the functions, such as their boundary values."""
        return values

    def make_examples(self, paths: Paths, alpha: float) -> Examples:
        raise NotImplementedError

    def correlations(self, sample: Sample, tests: Tensor | None, memory: int) -> np.ndarray:
        """The Galerkin matrices, one set for each group. ``tests`` has a row per cell."""
        raise NotImplementedError

    def solve(self, correlations: np.ndarray) -> np.ndarray:
        """Coefficients, a row per function, from the matrices summed over groups."""
        raise NotImplementedError

    def estimator(self, sample: Sample) -> Callable[[np.ndarray], dict[str, Any]]:
        """A function from summed matrices to the numbers that are reported."""
        return lambda correlations: {}

    # Functions on frames.

    def pairs(self, paths: Paths, lag: int, subset: Subset, elapsed: int | None = None) -> Pairs:
        frames = lag if elapsed is None else elapsed
        return paths.remember(
            (self, lag, subset, frames),
            None,
            lambda: self.make_pairs(paths, paths.origins(lag, subset), lag, frames),
        )

    def sum(self, sample: Sample, term: Callable[[Paths, Pairs], Tensor]) -> np.ndarray:
        return sample.sum(lambda paths: term(paths, self.pairs(paths, sample.lag, sample.subset)))

    def outputs(self, paths: Paths) -> Tensor:
        solution = self.solution

        def evaluate() -> Tensor:
            rows = self.unknown(paths)
            outputs = paths.weights.new_zeros(len(paths), self.width)
            return outputs.index_copy_(0, rows, solution.outputs(paths.features[rows]))

        return paths.remember(solution, solution.version, evaluate)

    def values(self, paths: Paths, coefficients: Tensor | None = None) -> Tensor:
        """The solution on each frame."""
        solution = self.solution
        chosen = solution.coefficients if coefficients is None else coefficients
        return paths.remember(
            (self, "values"),
            (solution.version, float(solution.scale), chosen.tolist()),
            lambda: solution.combine(self.outputs(paths), paths.features, paths.states, chosen),
        )

    def functions(self, paths: Paths) -> Tensor:
        """φ: frames × k."""

        def linked() -> Tensor:
            values = self.outputs(paths)[:, : self.progress.subspace_k].clone()
            values[:, 0] = self.solution.scale * self.solution.link(values[:, 0])
            return self.constrain(values, paths)

        version = self.solution.version, float(self.solution.scale)
        return paths.remember((self, "φ"), version, linked)[:, : self.progress.k]

    def iterate(self, paths: Paths) -> Tensor:
        """φ̃, which the coming inner loop applies the operator to."""
        k = self.progress.k
        if self.progress.count == 0:
            return self.constrain(self._first_iterate(paths)[:, :k], paths)

        def orthonormal() -> Tensor:
            values = self.mixable(paths) @ self.transform[:k, :k]
            values[:, 0] = self.leading_function(paths)
            return values

        return paths.remember((self, "φ̃"), self._iterate_version, orthonormal)

    def examples(self, paths: Paths, alpha: float) -> Examples:
        version = self._iterate_version, alpha
        return paths.remember((self, "examples"), version, lambda: self.make_examples(paths, alpha))

    def mixable(self, paths: Paths) -> Tensor:
        """The functions that QR acts on."""
        return self.functions(paths)

    def leading_function(self, paths: Paths) -> Tensor:
        return self.values(paths, self.restart)

    def residuals(self, paths: Paths, pairs: Pairs) -> Tensor:
        """How far each pair is from satisfying the equation, its own noise included."""
        raise NotImplementedError

    def cell_of(self, paths: Paths) -> Tensor:
        frozen = self._snapshots[0]

        def assign() -> Tensor:
            rows, cells = self.unknown(paths), torch.zeros_like(paths.reach)
            return cells.index_copy_(0, rows, self.cells.assign(frozen, paths.features[rows]))

        return paths.remember(self.cells, self.cells.version, assign)

    def by_cell(self, paths: Paths, pairs: Pairs, values: Tensor) -> Tensor:
        """Weighted sums of a row per pair, over the pairs that start in each cell."""
        cells = self.cell_of(paths)[pairs.start]
        sums = values.new_zeros(self.cells.count, values.shape[1])
        return sums.index_add_(0, cells, values * pairs.weight[:, None])

    def continuing(self, paths: Paths, pairs: Pairs) -> Tensor:
        """The share of each pair that goes on from its end."""
        return pairs.survival

    # The steps of the outer loop.

    def begin(self, sample: Sample, probe: Paths) -> None:
        """Fit the inputs, draw the cells and set the first iterate."""
        if not self.sum(sample, lambda _, pairs: pairs.weight.sum()) > 0:
            raise InputError(
                "no pair is left to train on: every one starts in a stopping state, has weight 0 "
                "or is held out"
            )
        self.solution.inputs.fit(
            sample, lambda paths: self.pairs(paths, sample.lag, sample.subset), probe
        )
        self.progress.spacing = self.solution.inputs.spacing(probe)
        self.redraw_cells(probe)
        start = self.coarse_solution(sample, self.update_chain(sample))
        self.progress.k = self.progress.subspace_k = start.shape[1]
        self.start[: len(start), : start.shape[1]] = self.tensor(start)

    def redraw_cells(self, probe: Paths) -> None:
        self.take_snapshot(0)
        learned = self.learned_outputs() if self.progress.count else None
        self.cells.draw(self._snapshots[0], probe.features[self.probed(probe)], learned)
        self.counts.zero_()

    def learned_outputs(self) -> slice:
        return slice(self.progress.k)

    def unknown(self, paths: Paths) -> Tensor:
        """The frames that have no boundary value. The network runs on these only."""
        return torch.arange(len(paths), device=paths.features.device)

    def probed(self, probe: Paths) -> Tensor:
        """The probe's unknown frames; all of them if the domain is too small for it to find."""
        rows = self.unknown(probe)
        return rows if len(rows) > 1 else Iteration.unknown(self, probe)

    def count_transitions(
        self, sample: Sample, factor: Callable[[Paths], Tensor] | None = None
    ) -> np.ndarray:
        """The coarse chain's counts; ``factor`` reweights each pair by its first frame."""
        n = self.cells.count

        def counts(paths: Paths, pairs: Pairs) -> Tensor:
            cells = self.cell_of(paths)
            weight = pairs.weight if factor is None else pairs.weight * factor(paths)[pairs.start]
            going, rows = weight * self.continuing(paths, pairs), cells[pairs.start] * (n + 1)
            table = weight.new_zeros(n * (n + 1)).index_add_(0, rows + cells[pairs.end], going)
            return table.index_add_(0, rows + n, weight - going).view(n, n + 1)

        return self.sum(sample, counts)

    def update_chain(self, sample: Sample) -> CoarseChain:
        """Counts add up over iterations, since each may see only a part of large data."""
        counts = self.counts[: self.cells.count, : self.cells.count + 1]
        counts += self.tensor(self.count_transitions(sample))
        return CoarseChain(counts.cpu().numpy(), self.stops)

    def test_functions(self, sample: Sample, chain: CoarseChain) -> Tensor | None:
        """Test functions on the cells, with which the network's error enters at second order.

        For a trial function f, the test is the adjoint solution with f as its source.
        """
        if not self.additions.adjoint_tests:
            return None
        sources = self.sum(
            sample, lambda paths, pairs: self.by_cell(paths, pairs, self.trials(paths)[pairs.start])
        )
        return self.tensor(chain.visits(sources))

    def trials(self, paths: Paths) -> Tensor:
        """The functions whose coefficients the Galerkin solve finds."""
        return self.functions(paths)

    def orthonormalise(self, sample: Sample) -> None:
        """The QR step, from the Gram matrix, so that ranks need only add up k × k numbers."""
        mixed = self.orthogonalised()
        gram = self.mean_gram(sample)[mixed, mixed]
        self.progress.independence = linalg.independence(gram)
        self.transform[mixed, mixed] = self.tensor(linalg.orthonormaliser(gram))

    def orthogonalised(self) -> slice:
        return slice(self.progress.first, self.progress.k)

    def mean_gram(self, sample: Sample) -> np.ndarray:
        def sums(paths: Paths, pairs: Pairs) -> Tensor:
            values = self.mixable(paths)[pairs.start]
            return torch.cat([pairs.gram(values, values).ravel(), pairs.weight.sum()[None]])

        total = self.sum(sample, sums)
        if not np.isfinite(total).all():
            raise FloatingPointError("the network's outputs are not finite")
        return total[:-1].reshape(self.progress.k, -1) / total[-1]

    def refit_k(self, sample: Sample, alpha: float, k_penalty: float) -> np.ndarray:
        """The K that minimises the coming inner loss, with the network as it is."""
        k, mixed = self.progress.k, slice(self.progress.first, self.progress.k)

        def sums(paths: Paths) -> Tensor:
            examples = self.examples(paths, alpha)
            values = self.functions(paths)[examples.rows]
            values[:, 0] /= self.solution.scale
            weighted = values.T * examples.chance
            gram, cross = weighted @ (values * examples.mass[:, 1:]), weighted @ examples.target
            return torch.stack([gram, cross, examples.chance.sum().expand(k, k)])

        gram, cross, total = sample.sum(sums)[:, mixed, mixed]
        triangle = np.eye(self.width)
        triangle[mixed, mixed] = linalg.refit_triangle(gram / total, cross / total, 2 * k_penalty)
        triangle[0, 0] = 1
        return triangle

    def adopt(self, correlations: np.ndarray, sample: Sample) -> None:
        """Make the Galerkin solution of these matrices the current solution."""
        coefficients = self.solve(correlations)
        padded = self.solution.coefficients.zero_()
        padded[: len(coefficients), : coefficients.shape[1]] = self.tensor(coefficients)

    def prepare_next(self, sample: Sample, from_galerkin: bool) -> None:
        """Choose what the first function continues from, and in what unit."""
        plain = self.tensor(np.eye(self.width))
        self.restart.copy_(self.solution.coefficients if from_galerkin else plain)
        self._iterate_version = object()

    def mean_square_residual(self, sample: Sample) -> float:
        def sums(paths: Paths, pairs: Pairs) -> Tensor:
            squares = self.residuals(paths, pairs).square()
            return torch.stack([squares @ pairs.weight, pairs.weight.sum()])

        total, weight = self.sum(sample, sums)
        return float(total / weight) if weight > 0 else np.nan

    def track(self, probe: Paths) -> tuple[list[float], float]:
        """Note the solution. Gives the sizes of the last few steps, and of their sum."""
        rows = self.probed(probe)[:_WATCHED_FRAMES]
        values = self.solution(probe.features[rows]).cpu()
        self._recent = recent = [*self._recent[-DRIFT_WINDOW:], values]
        steps = [self.distance(recent[i - 1], recent[i]) for i in range(1, len(recent))]
        return steps, self.distance(recent[0], values)

    def distance(self, before: Tensor, after: Tensor) -> float:
        # A failed solve can be clipped to 0 everywhere.
        size = max(float(after.norm()), 1e-6 * float(before.norm()), 1e-300)
        return float((after - before).norm()) / size

    def take_snapshot(self, index: int) -> None:
        self._snapshots[index].load_state_dict(self.solution.state_dict())

    @contextmanager
    def as_of(self, index: int) -> Iterator[None]:
        """Act on a snapshot in place of the solution."""
        current, self.solution = self.solution, self._snapshots[index]
        try:
            yield
        finally:
            self.solution = current

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.transform)

    def get_extra_state(self) -> dict[str, Any]:
        tensors = {"recent": list(self._recent), "random_start": self._random_start}
        return {"progress": asdict(self.progress), **tensors}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**copy.deepcopy(state["progress"]))
        self._recent = [values.cpu() for values in state["recent"]]
        self._random_start, self._iterate_version = state["random_start"], object()

    @property
    def _snapshots(self) -> list[Solution]:
        return list(self.earlier)  # type: ignore[arg-type]

    def _first_iterate(self, paths: Paths) -> Tensor:
        if self.additions.coarse_start:
            return self.start[self.cell_of(paths)]
        # Only as many linear functions as features are independent, so these are bent.
        inputs = self.solution.inputs
        mixing = self._random_start.to(inputs.mean)
        with torch.autocast(mixing.device.type, enabled=False):
            linear = inputs(paths.features) @ mixing[1:] / inputs.size**0.5 + mixing[0] / 2
        values = linear.tanh().double()
        values[:, 0] = self.start[0, 0]
        return values


def unit_columns(vectors: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Functions on the cells, made orthonormal in order."""
    return vectors @ linalg.orthonormaliser((vectors.T * mass) @ vectors / mass.sum())


def leading_modes(vectors: np.ndarray, n: int) -> np.ndarray:
    """The first n columns, with zeros where the chain has fewer cells than that."""
    return np.pad(vectors[:, :n], ((0, 0), (0, max(0, n - vectors.shape[1]))))
