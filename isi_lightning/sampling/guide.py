"""What the sampler has learned of the system: slow coordinates, and the committor."""

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from isi_lightning.method.quick_fit import descent
from isi_lightning.sampling.cells import Places
from isi_lightning.sampling.flows import HOLD
from isi_lightning.sampling.tree import OUTSIDE, B, Moving
from isi_lightning.solution.stack import Stack

# Cells are drawn in the slowest few directions. The network is given more, beside the features.
_SLOW, _GIVEN = 4, 32
_INERTIA = 0.3  # the correlation of two steps in a row
_FROM_DRIFT = 4  # a diffusion on a slope can show this much memory, and has none
_WIDEST, _CHUNK = 64, 4096
_BATCH, _DECAY = 512, 0.4
_LOGIT_SCALE = 4.0
_LARGEST_PULL = 10  # of one lucky run on the logit


class Guide(nn.Module):
    """The logit is 0 everywhere until some run has ended a transition."""

    mean: Tensor
    scale: Tensor
    directions: Tensor
    motions: Tensor
    given: Tensor
    given_motions: Tensor
    memory: Tensor
    knows_committor: Tensor

    def __init__(self, n_features: int, seed: int) -> None:
        super().__init__()
        slow, given = min(n_features, _SLOW), min(n_features, _GIVEN)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.network = Stack(1, n_features + given + slow).requires_grad_(False)
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("scale", torch.ones(n_features))
        self.register_buffer("given", torch.zeros(n_features, given))
        for name in ("directions", "motions", "given_motions"):
            self.register_buffer(name, torch.zeros(n_features, slow))
        self.register_buffer("memory", torch.tensor(1.0))
        self.register_buffer("knows_committor", torch.tensor(False))

    @property
    def has_inertia(self) -> bool:
        return bool(self.motions.any())

    def place(self, frames: Moving) -> Places:
        def both(now: Tensor, before: Tensor) -> Tensor:
            x, step = self._standardised(now, before)
            logit = self._logit(x, step) if self.knows_committor else x.new_zeros(len(x))
            return torch.cat([logit[:, None], x @ self.directions, step @ self.motions], dim=1)

        chunks = zip(*(torch.from_numpy(each).split(_CHUNK) for each in frames), strict=True)
        values = torch.cat([both(*chunk) for chunk in chunks]).numpy()
        is_used = np.r_[False, [True] * self.directions.shape[1], self.motions.any(dim=0)]
        return Places(values[:, 0], values[:, is_used])

    def find_slow_coordinates(self, start: Moving, end: np.ndarray, parents: np.ndarray) -> None:
        """The directions in which the frames reach the most steps, measured in steps.

        Where one step foretells the next, there is a velocity that the features hide. The last
        step is then a coordinate too.
        """
        if not self.knows_committor:  # the network's inputs must keep their meaning
            spread = end.std(axis=0, dtype=float)
            self.mean.copy_(torch.from_numpy(end.mean(axis=0, dtype=float)))
            self.scale.copy_(torch.from_numpy(1 / np.where(spread > 0, spread, np.inf)))
        scale = self.scale.numpy()
        main = _main_axes(after := (end - self.mean.numpy()) * scale)
        earlier, steps = (x * scale @ main for x in (start.now - start.before, end - start.now))
        noise = steps.T @ steps / len(steps)
        noise += (1e-4 * noise.trace() / len(noise) + 1e-12) * np.eye(len(noise))
        reach, axes = eigh(np.atleast_2d(np.cov((after @ main).T)), noise)
        reach, axes = reach[::-1], axes[:, ::-1]
        earlier, steps, axes = earlier @ axes[:, :_SLOW], steps @ axes[:, :_SLOW], main @ axes
        is_inertial = (earlier * steps).mean(axis=0) > _INERTIA
        inertial = axes[:, :_SLOW] * is_inertial
        self.memory.fill_(_memory(steps, parents))
        if not self.knows_committor:
            self.given.copy_(torch.from_numpy(axes / np.sqrt(reach.clip(min=1e-6)))[:, :_GIVEN])
            self.given_motions.copy_(torch.from_numpy(inertial))
        self.directions.copy_(torch.from_numpy(axes[:, :_SLOW]))
        self.motions.copy_(torch.from_numpy(inertial / (steps - earlier).std(axis=0).clip(min=0.1)))

    def fit_committor(
        self,
        start: Moving,
        end_logit: np.ndarray,
        end_state: np.ndarray,
        steps: int,
        rng: np.random.Generator,
    ) -> None:
        """One Richardson step. Errors count relative to the smaller of q and 1 − q."""
        x, motion = self._standardised(*map(torch.from_numpy, start))
        later, state = torch.from_numpy(end_logit).double(), torch.from_numpy(end_state)
        held = HOLD * (state != OUTSIDE)
        to_b = ((1 - held) * later.sigmoid() + held * (state == B)).log().float()
        to_a = ((1 - held) * (-later).sigmoid() + held * (state != B)).log().float()
        with descent(self.network, steps, _DECAY) as step:
            for rows in torch.from_numpy(rng.integers(len(x), size=(steps, _BATCH))):
                logit = self._logit(x[rows], motion[rows])
                z = logit.detach()
                pull = (to_a[rows] - logsigmoid(-z)).exp() - (to_b[rows] - logsigmoid(z)).exp()
                step(logit, pull.clamp(-_LARGEST_PULL, _LARGEST_PULL) / _BATCH)
        self.knows_committor.fill_(True)

    def _standardised(self, now: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
        return (now - self.mean) * self.scale, (now - before) * self.scale

    def _logit(self, x: Tensor, step: Tensor) -> Tensor:
        inputs = torch.cat([x, x @ self.given, step @ self.given_motions], dim=1)
        return _LOGIT_SCALE * self.network(inputs)[0, :, 0]


def _memory(steps: np.ndarray, parents: np.ndarray) -> float:
    """The runs that it takes to forget a velocity: a step's size over its random part, squared.

    Runs from one start differ by that part alone.
    """
    order = np.argsort(parents, kind="stable")
    differences = np.diff(steps[order], axis=0)[np.diff(parents[order]) == 0]
    if not differences.size:
        return 1.0
    noise = np.square(differences).mean(axis=0).clip(min=1e-12) / 2
    memory = float((np.square(steps).mean(axis=0) / noise).max())
    return memory if memory > _FROM_DRIFT else 1.0


def _main_axes(x: np.ndarray) -> np.ndarray:
    """Among many features, some combination would seem to stand still by chance."""
    if x.shape[1] <= _WIDEST:
        return np.eye(x.shape[1])
    x, axes = x - x.mean(axis=0), np.random.default_rng(0).standard_normal((x.shape[1], _WIDEST))
    for _ in range(3):
        axes = np.linalg.qr(x.T @ (x @ axes.astype(x.dtype))).Q
    return axes.astype(float)
