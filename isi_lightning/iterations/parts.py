"""Which iterations solve a problem."""

from typing import cast

from isi_lightning.errors import InputError
from isi_lightning.iterations.adjoint import BackwardIteration, StationaryIteration
from isi_lightning.iterations.base import Iteration
from isi_lightning.iterations.prediction import PredictionIteration
from isi_lightning.iterations.spectrum import SpectrumIteration
from isi_lightning.links import Link
from isi_lightning.networks import Network
from isi_lightning.problems import (
    BackwardCommittor,
    Prediction,
    Problem,
    Spectrum,
    Stationary,
    parts_of,
)
from isi_lightning.settings import Additions
from isi_lightning.solution import Solution

_MOST_CHOSEN_K = 6


def build_parts(
    problem: Problem,
    k: int | None,
    network: Network,
    link: Link | None,
    additions: Additions,
    n_features: int,
) -> dict[str, Iteration]:
    """Untrained iterations by name, in the order in which they run."""
    # A spectrum keeps room for the second half of a complex pair.
    width = (k or _MOST_CHOSEN_K) + isinstance(problem, Spectrum)
    parts: dict[str, Iteration] = {}
    for part in parts_of(problem):
        predicts = isinstance(part, Prediction)
        own_link = link if link and predicts else part.link
        taper = additions.taper or not predicts
        solution = Solution(
            part, own_link, network, n_features, width, additions.slow_inputs, taper
        )
        if isinstance(part, BackwardCommittor):
            weights = cast(StationaryIteration, parts[Stationary.name])
            parts[part.name] = BackwardIteration(solution, k, additions, weights)
        elif predicts:
            parts[part.name] = PredictionIteration(solution, k, additions)
        elif isinstance(part, Spectrum):
            parts[part.name] = SpectrumIteration(solution, k, additions)
        elif isinstance(part, Stationary):
            parts[part.name] = StationaryIteration(solution, k, additions)
        else:
            raise InputError(f"{type(part).__name__} must derive from isi_lightning.Prediction")
    return parts
