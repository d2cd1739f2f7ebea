"""Every check that applies to a run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from isi_lightning.analysis import chapman_kolmogorov as ck
from isi_lightning.analysis.calibration import Calibration, calibrate_committor, calibrate_mfpt
from isi_lightning.analysis.cells import cells_of
from isi_lightning.analysis.profile_errors import with_errors
from isi_lightning.analysis.profiles import Profile, project, stationary_steps
from isi_lightning.analysis.sensitivity import rank_inputs
from isi_lightning.analysis.thin_data import ThinData, thin_data_of
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.sampled import SampledDataModule
from isi_lightning.errors import InputError
from isi_lightning.estimates.passage import RARE
from isi_lightning.problems import MFPT, BackwardCommittor, Committor, Prediction
from isi_lightning.result import Weighting
from isi_lightning.runs import Run
from isi_lightning.views import names
from isi_lightning.views.coordinates import Coordinate, Coordinates
from isi_lightning.views.excerpt import (
    Excerpt,
    inputs_at,
    over_rows,
    rows_that_fit,
    sample_rows,
    thinned,
    values_of,
)

_DRAWN_FRAMES, _GRADIENT_FRAMES = 20_000, 4000


@dataclass(frozen=True)
class Diagnosis:
    """What the training data say of a run. A check that they do not allow is left out.

    Attributes:
        functions: each part of the solution at ``rows``, a sample of the frames.
        profiles: for a rate, on the coordinates together and then on each alone.
        ranking: the inputs with their shares of the solution's sensitivity.
        states: which of ``rows`` lie in each.
        sound_free_energy, sound_current: whether the profiles can be trusted as far as the rate.
    """

    coordinates: list[Coordinate]
    rows: np.ndarray
    functions: dict[str, np.ndarray]
    profiles: list[tuple[list[Coordinate], Profile]]
    calibration: Calibration | None
    checks: list[ck.Check]
    thin: ThinData | None
    ranking: list[tuple[str, float]]
    states: dict[str, np.ndarray]
    sound_free_energy: bool
    sound_current: bool


class NotFinite(InputError):
    """Nothing can be checked of a solution that has diverged."""


def diagnose(run: Run, data: PairDataModule, coordinates: str | None = None) -> Diagnosis:
    """``data`` are the run's own. ``coordinates`` are one or two, as in ``"phi2,psi2"``."""
    if not hasattr(data, "frames"):
        data.prepare_data()
        data.setup("fit")
    examiner = _Examiner(run, data)
    rows = sample_rows(len(data.frames), rows_that_fit(data.frames, _DRAWN_FRAMES))
    functions = {name: values(rows) for name, values in examiner.parts.items()}
    if not all(np.isfinite(values).all() for values in functions.values()):
        raise NotFinite("the solution is not finite")
    ranking = examiner.ranking()
    offered = examiner.offered
    chosen = offered.default(ranking) if coordinates is None else offered.parse(coordinates)
    return Diagnosis(
        coordinates=chosen,
        rows=rows,
        functions=functions,
        profiles=examiner.profiles(chosen),
        calibration=examiner.calibration(),
        checks=examiner.checks(chosen[0]),
        thin=thin_data_of(run, data) if examiner.notes is None else None,
        ranking=ranking,
        states={name: np.asarray(mask[rows]) for name, mask in data.frames.states.items()},
        sound_free_energy=examiner.weighting != Weighting.COUNTS,
        sound_current=examiner.weighting not in (Weighting.COUNTS, Weighting.SAMPLING)
        and not _is_rare(run.summary),
    )


class _Examiner:
    """Gives each check what it needs of this kind of run."""

    def __init__(self, run: Run, data: PairDataModule) -> None:
        self.run, self.frames, self.lag = run, data.frames, data.lag_frames
        self.problem, self.is_rate = run.solution.problem, len(run.solutions) == 3
        self.parts = {name: values_of(part, data.frames) for name, part in run.solutions.items()}
        # A run that stores no balanced weights has the network's alone.
        self.weight = (
            values_of(run.weights, data.frames) if run.weights else self.parts.get("stationary")
        )
        self.weighting = _weighting(run.summary)
        is_sampled = self.weighting == Weighting.SAMPLING
        self.notes = data.notes if is_sampled and isinstance(data, SampledDataModule) else None
        self.main = values_of(run.solution, data.frames)
        self.everything = Excerpt.of(data.frames)
        self.held_out = Excerpt.of(data.frames, data.is_held_out)
        named = dict(self.parts)
        if named.pop("spectrum", None):
            for i in range(1, run.solution.n_results):
                named[f"mode{i}"] = lambda rows, i=i: self.main(rows)[:, i]  # type: ignore[misc]
        self.offered = Coordinates(data, named)
        self.stop = self._stop(self.everything)

    def ranking(self) -> list[tuple[str, float]]:
        most = rows_that_fit(self.frames, _GRADIENT_FRAMES)
        rows = self.everything.rows
        rows = thinned(rows if self.stop.all() else rows[~self.stop], most)
        solution = self.run.solution
        function = solution.latent if self.problem.name == "stationary" else solution
        return rank_inputs(function, np.asarray(self.frames.features[rows]), self.offered.inputs)

    def profiles(self, chosen: list[Coordinate]) -> list[tuple[list[Coordinate], Profile]]:
        if not (self.is_rate and self.weight):
            return []
        weight, backward, among, cells = self.weight, self.parts["backward_committor"], None, None
        given = self.frames.equilibrium_weights
        if given is not None and self.weighting in (Weighting.GIVEN, Weighting.GIVEN_AT_STARTS):
            # They come with detailed balance, which makes the two committors add up to 1.
            weight, backward = given.take, lambda rows: 1 - self.main(rows)
            if self.weighting == Weighting.GIVEN_AT_STARTS:
                among = np.isin(self.everything.rows, self.frames.offsets)
        if (notes := self.notes) is not None:
            weight, backward = np.repeat(notes["weight"], 2).take, (notes["is_from_a"] * 1.0).take
        functions, states = (weight, self.main, backward), self.problem.entered_states
        steps = stationary_steps(self.everything, self.lag, *functions, states, among)
        if self.weighting == Weighting.NETWORK:
            rows = np.r_[steps.origins, steps.origins + self.lag]
            cells = cells_of(self.frames, rows, self.main(rows)[:, None]).reshape(2, -1)
        profiles = [(chosen, project(steps, chosen))] if len(chosen) == 2 else []
        for each in chosen:
            profile = project(steps, [each])
            has_errors = self.weighting not in (Weighting.COUNTS, Weighting.SAMPLING)
            profiles.append(
                ([each], with_errors(profile, steps, each, cells) if has_errors else profile)
            )
        return profiles

    def calibration(self) -> Calibration | None:
        problem = self.problem
        if isinstance(problem, MFPT):
            return calibrate_mfpt(self.held_out, self.main, problem.target)
        if isinstance(problem, Committor) and not isinstance(problem, BackwardCommittor):
            return calibrate_committor(self.held_out, self.main, problem.a, problem.b)
        return None

    def checks(self, coordinate: Coordinate) -> list[ck.Check]:
        """All runs show more, and held-out runs show what the network has only memorised."""
        excerpt, checks = self.held_out, []
        if check := self._check_main(self.everything):
            checks.append(replace(check, is_held_out=False))
        if not len(excerpt.rows):
            return checks
        others = []
        if (weight := self.weight) and self.weighting == Weighting.NETWORK:
            along = Coordinate("committor", self.main) if self.is_rate else coordinate
            name = along.title or along.name
            others.append(ck.check_stationary(excerpt, self.lag, weight, along.values, name))
            if backward := self.parts.get("backward_committor"):
                stop = self._stop(excerpt)
                others.append(
                    ck.check_backward_committor(excerpt, self.lag, weight, backward, stop)
                )
        checks += filter(None, [self._check_main(excerpt)])
        return [*checks, *(replace(each, is_probability=True) for each in others if each)]

    def _check_main(self, excerpt: Excerpt) -> ck.Check | None:
        problem, lag = self.problem, self.lag
        if "spectrum" in self.parts and self.run.summary.get("eigenvalues"):
            matrix = _propagator(self.run.summary)
            modes = lambda rows: self.main(rows)[:, : len(matrix)]  # noqa: E731
            return ck.check_spectrum(excerpt, lag, modes, matrix)
        if not isinstance(problem, Prediction) or isinstance(problem, BackwardCommittor):
            return None
        reward = self._term(problem.reward, excerpt).astype(float) * self.frames.dt
        discount, is_time = np.exp(-problem.discount * self.frames.dt), isinstance(problem, MFPT)
        name = "MFPT + time elapsed" if is_time else names.function(problem.name)
        stop = self._stop(excerpt)
        check = ck.check_prediction(excerpt, lag, self.main, stop, reward, discount, name)
        return check and replace(check, is_time=is_time, is_probability=problem.bounds == (0, 1))

    def _stop(self, excerpt: Excerpt) -> np.ndarray:
        if isinstance(self.problem, Prediction):
            return ~self._term(self.problem.domain, excerpt)
        return np.zeros(len(excerpt.rows), bool)

    def _term(self, method: Callable[..., torch.Tensor], excerpt: Excerpt) -> np.ndarray:
        frames = self.frames
        return over_rows(frames, lambda rows: method(*inputs_at(frames, rows)).numpy())(
            excerpt.rows
        )


def _weighting(summary: dict[str, Any]) -> str:
    """A summary that does not say is judged by how rare its rate is."""
    return summary.get("weighted_by", Weighting.COUNTS if _is_rare(summary) else Weighting.NETWORK)


def _is_rare(summary: dict[str, Any]) -> bool:
    rates = filter(None, (summary.get("rate"), summary.get("reverse_rate")))
    return any(0 < rate * summary["lag"] < 1 / RARE for rate in rates)


def _propagator(summary: dict[str, Any]) -> np.ndarray:
    """In the modes' real basis. Half of a complex pair predicts nothing, and is left out."""
    real, imaginary = (np.array(summary[key], float) for key in ("eigenvalues", "eigenvalues_imag"))
    count = len(real) - (imaginary[-1] > 0)
    turn = np.diag(imaginary.clip(min=0)[: count - 1], 1)
    return np.diag(real[:count]) + turn - turn.T
