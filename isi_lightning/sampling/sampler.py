"""The loop: simulate, fit, choose the next starts."""

from typing import Any

import numpy as np

from isi_lightning.errors import InputError
from isi_lightning.result import Numbers
from isi_lightning.sampling import rates
from isi_lightning.sampling.choice import Choice
from isi_lightning.sampling.flows import Flows
from isi_lightning.sampling.guide import Guide
from isi_lightning.sampling.launcher import Launcher
from isi_lightning.sampling.observer import Observer
from isi_lightning.sampling.plan import Plan
from isi_lightning.sampling.store import Store
from isi_lightning.sampling.tree import B, Tree
from isi_lightning.sampling.window import Window

_KEPT = 0.9  # the share of the runs that count; the first had the poorest weights
_RECENT, _MOST_RECENT = 0.4, 200_000
_FOR_COORDINATES, _TRAINING_STEPS = 20_000, 300
_SETTLING_ROUNDS = 3
_SEARCH = 0.5, 0.12  # the share of the runs that look for other channels, at first and later
# A run should change the committor's logit by about 1. Much more, and a few lucky runs carry all
# the weight; much less, and the weights take many generations to settle.
_SHORTEST_STEP, _LONGEST_STEP = 0.5, 1.1
_COPIES, _FRAMES_TO_PART = 8, 50
_WILD = 1000  # times as far from the starts as any frame before


class Sampler:
    """Its state after a round is all in the store, and each round has its own random numbers.

    Attributes:
        records: for each round, its totals so far and the estimate.
    """

    def __init__(
        self, launch: Launcher, observer: Observer, plan: Plan, store: Store, dt: float, seed: int
    ) -> None:
        self.launch, self.observer, self.plan, self.store = launch, observer, plan, store
        self.dt, self.seed = dt, seed
        self.guide = Guide(observer.encoder.n_features, seed)
        self.records: list[dict[str, Any]] = []
        self.totals = {"frames": 0, "runs": 0, "dropped": 0}

    def try_engine(self, starts: np.ndarray) -> tuple[Tree, np.ndarray]:
        """The starts and one generation from them, with their frames. Nothing is written."""
        observer, length = self.observer, self.plan.first_length
        self.tree = Tree.of_starts(observer.features(starts), observer.states(starts))
        size = max(self.plan.generations(length, 0, False)[0], 2 * len(starts))
        if size * length > self.plan.frames // 2:
            raise InputError(f"the budget is too small for {len(starts):,} starts")
        parents = np.arange(size) % len(starts)
        runs, _, ends = self._simulate(parents, starts[parents], np.ones(size), length, self._rng())
        if not len(runs):
            raise InputError("every run from the starts blew up. Is the time step too long?")
        if len(np.unique(ends, axis=0)) <= len(starts):
            self._check_noise(starts[:1], min(_FRAMES_TO_PART, self.plan.frames // 100))
        return Tree.joined([self.tree, runs]), np.concatenate([starts.astype(ends.dtype), ends])

    def begin(self, tree: Tree) -> dict[str, Any]:
        self.tree = tree
        return self._close_round(0, self.plan.first_length, is_weighted=False)

    def resume(self) -> None:
        self.tree, self.records, guide = self.store.rounds()
        self.store.keep_restarts(len(self.tree))
        self.guide.load_state_dict(guide)
        self.totals = {name: self.records[-1][name] for name in self.totals}
        self.launch.seconds = self.records[-1]["engine_seconds"]
        self._survey()

    @property
    def has_budget(self) -> bool:
        return bool(self._next_round()[1])

    def play_round(self) -> dict[str, Any]:
        """Gives its record."""
        (length, sizes), is_linked = self._next_round(), self.window.is_linked
        choice, first, rng = self.choice(), len(self.tree), self._rng()
        for size in sizes:
            parents, weights = choice.draw(size, rng)
            starts = self.store.restarts(parents)
            runs, kept, ends = self._simulate(parents, starts, weights, length, rng)
            if len(runs):
                self.store.add_restarts(ends)
                self.tree = self.tree.extended(runs)
                choice.add(self.tree, kept)
        return self._close_round(first, length, is_linked)

    def choice(self) -> Choice:
        is_early = self.totals["frames"] < (1 - _KEPT) * self.plan.frames or not self.is_settled
        regions, search = self.window.draw_regions(self._rng(4)), _SEARCH[not is_early]
        return Choice(self.window, self.cells, self.flows, regions, self.guide, search)

    def numbers(self, window: Window, n_chains: int) -> tuple[Numbers, list[Flows]]:
        """From the window's flows on several sets of cells, which are given too."""
        rng = self._rng(2)
        chains = [window.flows(window.draw_cells(rng)) for _ in range(n_chains)]
        recent = self.tree.features[-2000:]
        is_continuous = len(np.unique(recent, axis=0)) > len(recent) / 2
        return rates.numbers_of(chains, self.dt, is_continuous), chains

    @property
    def is_settled(self) -> bool:
        """Whether the runs that count begin some rounds after the last that explored."""
        return bool(self.tree.round[self.counted.rows[0]] >= self._first_settled())

    def _check_noise(self, start: np.ndarray, length: int) -> None:
        """A chain in discrete steps may well begin with one that is certain, or stay for long."""
        tasks = self.launch(np.repeat(start, _COPIES, axis=0), length, self._rng(5))
        paths = np.concatenate([paths for _, paths in tasks])
        self.totals["frames"] += _COPIES * length
        if len(paths) > 1 and (paths == paths[0]).all() and (paths[0] != paths[0, 0]).any():
            raise InputError(
                "runs from the same start are identical, and sampling needs them to part. The "
                "engine must give each run its own noise"
            )

    def _next_round(self) -> tuple[int, list[int]]:
        """The frames in each run, and the runs in each generation."""
        spent = self.totals["frames"]
        length = self.plan.next_length(self.records[-1]["length"], self._lengthening(), spent)
        return length, self.plan.generations(
            length, spent, self.window.is_linked, float(self.guide.memory)
        )

    def _simulate(
        self,
        parents: np.ndarray,
        starts: np.ndarray,
        weights: np.ndarray,
        length: int,
        rng: np.random.Generator,
    ) -> tuple[Tree, np.ndarray, np.ndarray]:
        """The runs that stayed whole, their places among the starts, and their last frames."""
        tree, pieces = self.tree, []
        for rows, paths in self.launch(starts, length, rng):
            if len(rows):
                states = self.observer.states(paths[:, 1:].reshape(-1, paths.shape[2]))
                pieces.append((rows, states.reshape(len(rows), -1), paths[:, -1].copy()))
        kept, states, ends = np.zeros(0, int), np.zeros((0, length)), starts[:0]
        features = tree.features[:0]
        if pieces:
            kept, states, ends = map(np.concatenate, zip(*pieces, strict=True))
            features = self.observer.features(ends)
            reach = np.abs(features - tree.features[0]).max(axis=1)
            before = np.abs(tree.features[parents] - tree.features[0]).max()
            is_tame = reach <= (_WILD * max(before, np.median(reach)) or np.inf)
            kept, states, ends, features = (x[is_tame] for x in (kept, states, ends, features))
        self.totals["frames"] += len(starts) * length
        self.totals["runs"] += len(starts)
        self.totals["dropped"] += len(starts) - len(kept)
        when, parents = (int(tree.generation[-1]) + 1, len(self.records)), parents[kept]
        runs = Tree.of_paths(parents, weights[kept], when, tree.side[parents], states, features)
        return runs, kept, ends

    def _close_round(self, first: int, length: int, is_weighted: bool) -> dict[str, Any]:
        record: dict[str, Any] = {"round": len(self.records), "length": length}
        record["is_weighted"] = is_weighted
        self._fit_guide()
        self.records.append(record)
        self._survey()
        rate = self.numbers(self.counted, 1)[0].estimates.get("rate") if self.is_settled else None
        record |= self.totals | {
            "simulated_time": self.totals["frames"] * self.dt,
            "engine_seconds": self.launch.seconds,
            "arrivals": int(self.tree.arrivals[:, B].sum()),
            "rate": rate and rate.value,
            "rate_interval": rate and rate.interval,
        }
        self.store.add_round(self.tree.after(first), record, self.guide.state_dict())
        return record

    def _fit_guide(self) -> None:
        tree, rng = self.tree, self._rng(1)
        rows = self._recent()
        some = rng.choice(rows, min(len(rows), _FOR_COORDINATES), replace=False)
        parents = tree.parent[some]
        self.guide.find_slow_coordinates(tree.ends(parents), tree.features[some], parents)
        if not tree.arrivals[rows].any():
            return
        # The chain on cells spreads what is known over any distance, and the network smooths it.
        window = Window.of(tree, rows, self.guide)
        flows, (start, end) = window.flows(window.draw_cells(rng)), window.logits()
        logits = flows.committor_logits()
        if not self.guide.knows_committor and np.isfinite(logits).any():
            ends = np.where(flows.sides == B, np.nanmax(logits), np.nanmin(logits))
            logits = np.where(np.isnan(logits), ends, logits)
        later = end + np.nan_to_num(logits - flows.mean(start))[flows.last]
        starts, steps = tree.ends(tree.parent[rows]), min(_TRAINING_STEPS, 50 + len(rows) // 50)
        self.guide.fit_committor(starts, later, tree.state[rows], steps, rng)

    def _survey(self) -> None:
        rows, recent = self.tree.latest(_KEPT), self._recent()
        if (settled := self._first_settled()) + _SETTLING_ROUNDS <= len(self.records):
            rows = rows[self.tree.round[rows] >= settled]
        whole = Window.of(self.tree, max(rows, recent, key=len), self.guide)
        self.counted, self.window = whole.after(rows[0]), whole.after(recent[0])
        self.cells = self.window.draw_cells(self._rng(3))
        self.flows = self.window.flows(self.cells)

    def _recent(self) -> np.ndarray:
        """The runs that steer. Older ones would hold the weights back once more is known."""
        if not self.tree.arrivals[:, B].any():
            return self.tree.latest(_KEPT, _MOST_RECENT)
        return self.tree.latest(_RECENT, _MOST_RECENT)

    def _first_settled(self) -> int:
        exploring = [record["round"] for record in self.records if not record["is_weighted"]]
        return exploring[-1] + 1 + _SETTLING_ROUNDS

    def _lengthening(self) -> float:
        """The factor by which the next runs should be longer than the last round's."""
        rows = self.window.rows
        is_last = self.tree.round[rows] == len(self.records) - 1
        if not (is_last.any() and self.records[-1]["is_weighted"]):
            return 1
        start, end = self.window.logits()
        # The largest steps are the harmful ones, and a well on the way has none at all.
        step = np.quantile(np.abs(end - start)[is_last], 0.9) / 1.64
        is_known = self.is_settled and self.tree.arrivals[rows[is_last], B].any()
        return 2 if is_known and step < _SHORTEST_STEP else 0.5 if step > _LONGEST_STEP else 1

    def _rng(self, purpose: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, len(self.records), purpose])
