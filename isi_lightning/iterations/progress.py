"""Where an iteration stands, and the choices that it makes from the data as it goes."""

import math
from dataclasses import dataclass, field
from typing import Any

from isi_lightning.settings import Outer

DRIFT_WINDOW = 4
SNAPSHOTS = 3
_FEWEST_EXPLORING, _FEWEST_ANNEALING = 10, 14
_NOISE_LIKE = 2.5
_WARM_UP_STEPS = 30
# How much the held-out residual may outgrow the training one, and what is done about it.
_TOLERATED_GAP = 1.03
_REGULARISATION_STEPS = 4


@dataclass
class Progress:
    """Plain values only, so that a checkpoint holds them as they are.

    Attributes:
        stage: ``waiting``, ``subspace``, ``refinement`` or ``done``.
        count: outer iterations finished; ``begun``, ``anneal_from`` and ``until`` count alike.
        k, subspace_k: the functions in use now, and in the subspace stage.
        first: the first function that QR, K and the Galerkin solve may mix with others.
        scale: the unit of the first function in the coming inner loop.
        gap, first_gap: the held-out residual over the training one, in squares: now and at first.
        spacing: how far a frame typically lies from other runs, per standardised feature.
        slowest: the modulus of the coarse chain's largest eigenvalue.
        result: what the last closing solve found.
    """

    stage: str = "waiting"
    count: int = 0
    begun: int = 0
    anneal_from: int | None = None
    until: int | None = None
    settled: bool = True
    snapshots: int = 0
    k: int = 1
    subspace_k: int = 1
    first: int = 0
    scale: float = 1.0
    regularisation: float = 0.0
    spacing: float = 0.0
    gap: float = 1.0
    first_gap: float | None = None
    change: float = 0.0
    slowest: float = 0.0
    independence: float = 1.0
    result: dict[str, Any] = field(default_factory=dict)

    @property
    def in_stage(self) -> int:
        return self.count - self.begun

    def annealing_left(self, within: float = 0.0) -> float:
        """Falls from 1 to 0 over the annealing; ``within`` is the share of an iteration run."""
        if self.until is None or self.anneal_from is None:
            return 1.0
        return min(1.0, (self.until - self.count - within) / (self.until - self.anneal_from))

    @property
    def snapshot_due(self) -> bool:
        """Snapshots are spread over the annealing, to measure the network's own variation."""
        if self.stage != "subspace" or self.anneal_from is None or self.until is None:
            return False
        done = (self.count - self.anneal_from) * SNAPSHOTS
        due = done >= self.snapshots * (self.until - self.anneal_from)
        return due and self.snapshots < SNAPSHOTS and self.count < self.until

    def begin(self, stage: str, length: int | None) -> None:
        self.stage, self.begun = stage, self.count
        self.until = None if length is None else self.count + length
        self.anneal_from = None if length is None else self.count + length // 2

    def watch_drift(self, steps: list[float], drift: float, outer: Outer) -> None:
        """Begin to anneal once recent steps no longer add up in one direction.

        Over n steps of one size, noise moves the solution by 1 to √n of them, and drift by n.
        """
        if self.until is not None:
            return
        typical = math.sqrt(sum(step**2 for step in steps) / max(len(steps), 1))
        quiet = drift < max(_NOISE_LIKE * typical, 2e-3)
        self.settled = quiet and self.count >= _FEWEST_EXPLORING
        if self.settled or 1.5 * (self.count + 1) > outer.max_iterations:
            self.anneal_from = self.count
            self.until = min(
                self.count + max(_FEWEST_ANNEALING, self.count // 2), outer.max_iterations
            )

    def watch_gap(self, gap: float, may_regularise: bool) -> None:
        """Regularise more whenever held-out runs fall behind.

        Few held-out runs differ from the rest by chance, so the gap is taken relative to its value
        after one inner loop, when the network has had no time to memorise.
        """
        self.first_gap = self.first_gap or gap
        self.gap = gap / self.first_gap
        if may_regularise and self.gap > _TOLERATED_GAP:
            # Noise as wide as the gaps between runs smooths over them; more would only blur.
            most = min(1.0, 2 * self.spacing)
            raised = max(most / 2, self.regularisation + most / _REGULARISATION_STEPS)
            self.regularisation = min(raised, most)

    def learning_rates(self, steps: int) -> list[float]:
        """For each step of the coming inner loop, its share of the peak learning rate."""
        peak = 0.3 if self.stage == "refinement" else 1.0
        shares = []
        for step in range(steps):
            share = peak * min(1, (self.in_stage * steps + step + 1) / _WARM_UP_STEPS)
            shares.append(share * self.annealing_left(step / steps) ** 1.5)
        return shares
