"""The LightningModule, which runs the inner iterations."""

import copy
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from isi_lightning.additions.preset import slots_for
from isi_lightning.callbacks.defaults import missing_callbacks
from isi_lightning.callbacks.outer_loop import OuterLoop
from isi_lightning.damping import Damping, InverseSqrt
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.ingest.encoding import Encoder
from isi_lightning.datamodules.loaders import LoadedPairs, block_of, inputs_of
from isi_lightning.errors import InputError
from isi_lightning.estimates.findings import count_entries
from isi_lightning.links import Link
from isi_lightning.method.loss import InnerLoss
from isi_lightning.method.slots import Slots
from isi_lightning.metrics.scoring import score
from isi_lightning.networks import MLP, Network
from isi_lightning.pairs.blocks import Block
from isi_lightning.pairs.frames import leading_shape
from isi_lightning.pairs.sums import PairSource
from isi_lightning.problems import Problem, Rate, Spectrum, States, parts_of
from isi_lightning.result import Result
from isi_lightning.runs import Run
from isi_lightning.runs.checkpoints import read_checkpoint
from isi_lightning.settings import MAX_K, Additions, Inner, Outer
from isi_lightning.solution import Solution
from isi_lightning.storage import identity
from isi_lightning.storage.plain import leaves, plain
from isi_lightning.training import arguments, beginning, checkpoint, seeds
from isi_lightning.training.course import Course, begun, mean_square_residual
from isi_lightning.training.migration import migrated
from isi_lightning.training.parts import Part, ensemble_of, untrained, weights_of
from isi_lightning.training.stepper import OwnAdamW, Stepper, Trained, overrides

_NO_SOLUTION = "there is no solution yet: fit the module or load a checkpoint"


class SubspaceIteration(LightningModule):
    """Inexact subspace iteration. An epoch is one outer iteration, and has one batch.

    Args:
        problem: what to solve.
        k: the number of functions; for a spectrum it counts the constant. By default, one for
            each slow mode that the data show.
        network: an architecture, by default ``MLP()``, or any torch module. A module gets the
            features as they are, and its output width is the most functions.
        link: the first function's link, and so its loss. By default the problem's own.
        damping: the schedule of α.
        inner: options of the inner iterations.
        outer: options of the outer iterations.
        additions: which additions to the paper's algorithms are on.
        start_from: a run or its folder, whose network and solution the iteration starts from.

    Attributes:
        network: the one being trained.
        outer_count: outer iterations finished.
        history: a record of each of them.
        result: the status and the numbers, once a fit has ended. ``summary`` is its JSON.
    """

    def __init__(
        self,
        problem: Problem,
        k: int | None = None,
        network: MLP | Network | nn.Module | None = None,  # a config's default class comes first
        link: Link | None = None,
        damping: Damping | None = None,
        inner: Inner = Inner(),  # noqa: B008 (frozen)
        outer: Outer = Outer(),  # noqa: B008
        additions: Additions = Additions(),  # noqa: B008
        start_from: str | Path | Any | None = None,
    ) -> None:
        super().__init__()
        fewest = 2 if isinstance(problem, Spectrum) else 1
        if k is not None and k not in range(fewest, MAX_K + 1):
            raise InputError(f"k must be from {fewest} to {MAX_K} for a {problem.name}, not {k}")
        if not isinstance(problem, Problem):
            raise InputError(f"the problem must be an instance, such as Committor(), not {problem}")
        self.seed, self._was_seeded = seeds.take_seed()
        self.problem, self.k, self.link = problem, None if k is None else int(k), link
        self.damping, self.inner = damping or InverseSqrt(), inner
        self.outer, self.additions = outer, additions
        self._origin = beginning.Origin(problem, self.k, network, start_from)
        self.architecture, self.network = self._origin.architecture, self._origin.network
        self.parts: dict[str, Part] = {}
        self.outer_count = 0
        self.trained: Trained | None = None
        self.history: list[dict[str, Any]] = []
        self.result: Result | None = None
        self.summary: dict[str, Any] = {}
        self._trained_on: dict[str, Any] = {"data": {}, "encoding": self._origin.encoding}
        self._loaded: LoadedPairs | None = None
        self._stepper: Stepper | None = None

    # The inner iterations.

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The loss of one inner iteration, on pairs that :meth:`optimizer_step` has drawn."""
        if self._stepper is None or (drawn := self._stepper.batch) is None:
            raise InputError(
                "optimizer_step runs the inner loop, so an override must call "
                "super().optimizer_step. To act on each step, use on_before_optimizer_step"
            )
        outputs = self.network(drawn.inputs)
        with torch.autocast(self.device.type, enabled=False):
            loss = self.loss.attached(outputs, *drawn.terms(outputs.detach()))
        if self._is_searching:  # lr_find compares losses by their ratio, so they must be positive
            loss = loss + drawn.target.square().sum(dim=1).mean() / 2
        self._stepper.loss = loss
        return loss

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """The inner loop: fit the network to one application of the operator to the iterate."""
        is_subclassed = overrides(self, SubspaceIteration, ("training_step", "optimizer_zero_grad"))
        part, searching = self.part, self._is_searching
        # A step's draw is cut into the batches that are accumulated.
        size = self.inner.batch_size * self.trainer.accumulate_grad_batches
        inner = replace(self.inner, steps=1 if searching else self.inner.steps, batch_size=size)
        course = replace(Course.of(self), inner=inner)
        self._stepper = Stepper(self, optimizer, optimizer_closure, inner.steps, is_subclassed)
        with self.seeded(self.global_rank + 1 + searching * self.global_step):
            block = self.data.working_set(self.outer_count)
            course.algorithm(part).inner_loop(begun(part), block, self._stepper)
        self.trained, self._stepper = None if searching else self._stepper.trained(), None

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: Optimizer) -> None:
        if not (self._stepper and self._stepper.is_accumulating):
            optimizer.zero_grad()

    def configure_optimizers(self) -> Any:
        groups = [{"params": each.parameters()} for each in (self.network, self.loss)]
        betas, trainer = (0.9, self.part.slots.annealing.adam_beta2), self.trainer
        # A fused step unscales the gradients itself, too late to clip them.
        is_clipped = "mixed" in trainer.precision and trainer.gradient_clip_val
        fused = self.device.type in ("cpu", "cuda") and not is_clipped
        return OwnAdamW(groups, self.inner.learning_rate, betas, weight_decay=0, fused=fused)

    def configure_callbacks(self) -> list[Callback]:
        return missing_callbacks(self.trainer, len(parts_of(self.problem)))

    def on_train_start(self) -> None:
        if self._is_searching:
            OuterLoop().on_train_start(self.trainer, self)

    @property
    def learning_rate(self) -> float:
        """That of ``inner``, under the name that ``Tuner.lr_find`` sets."""
        return self.inner.learning_rate

    @learning_rate.setter
    def learning_rate(self, value: float) -> None:
        self.inner = replace(self.inner, learning_rate=value)

    @property
    def _is_searching(self) -> bool:
        """``lr_find`` takes the callbacks away, and tries each rate on one batch."""
        return not any(isinstance(each, OuterLoop) for each in self.trainer.callbacks)  # type: ignore[attr-defined]

    # Using the solution.

    def forward(self, features: Any, states: States | None = None) -> Any:
        """The solution on frames. A tensor gives a tensor, and an array an array."""
        solution, x = self.solution, features if torch.is_tensor(features) else np.asarray(features)
        leading = leading_shape(tuple(x.shape), solution.inputs.n_features)
        rows = torch.as_tensor(x, device=self.device).reshape(-1, solution.inputs.n_features)
        masks = states and {
            n: torch.as_tensor(m).to(self.device).ravel() for n, m in states.items()
        }
        values = solution(rows, masks)
        values = values.reshape((*leading, *values.shape[1:]))
        return values if torch.is_tensor(features) else values.cpu().numpy()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate(batch, "val")

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate(batch, "test")

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not (self.parts and self.parts[self._main].schedule.count):
            raise InputError(_NO_SOLUTION)
        return (
            self(batch.features, batch.states)
            if isinstance(batch, Block)
            else self(inputs_of(batch))
        )

    def to_run(self) -> Run:
        """The solution and its numbers, with no Trainer in them."""
        if not self.outer_count:
            raise InputError(_NO_SOLUTION)
        solutions = {name: copy.deepcopy(each).cpu() for name, each in self.solutions.items()}
        weights = copy.deepcopy(weights_of(self.parts))
        data, stored = self._data() if self._trainer else None, self._trained_on["encoding"]
        encoder = getattr(data, "encoder", None) or (stored and Encoder.from_json(stored))
        summary, history = copy.deepcopy((self.summary or {"status": "unfinished"}, self.history))
        main = solutions[self._main]
        run = Run(None, summary, history, main, solutions, encoder or None, weights, data=data)
        if ensemble := copy.deepcopy(ensemble_of(self.parts, self.solution)):
            run.ensemble = replace(ensemble, solution=main, members=ensemble.members.cpu())
        return run

    def _evaluate(self, batch: Any, prefix: str) -> None:
        if not self.history:
            return
        is_fitting = self.trainer.state.fn == "fit"
        part = self.parts[self.history[-1]["part"] if is_fitting else self._main]
        is_ours, data = isinstance(batch, Block), self._data()
        block = batch if is_ours else block_of(batch).to(self.device)
        add_up = partial(self.trainer.strategy.reduce, reduce_op="sum")
        held_out = PairSource(lambda: [block], block.lag, block.dt, "held_out", add_up)
        if not is_ours:  # Lightning averages a loader's batches, which ranks may have unevenly
            held_out = replace(held_out, subset="all", reduce=torch.clone)
        scores: dict[str, Any] = {"residual": mean_square_residual(part, held_out) ** 0.5}
        if data and (reference := data.reference()) is not None:
            scores |= score(self.solution, reference)
        scalars = {f"{prefix}/{name}": float(x) for name, x in scores.items()}
        shared = is_fitting and len(self.parts) > 1  # each part has curves of its own
        self.log_dict(
            scalars, batch_size=len(block), logger=False if shared else None, sync_dist=not is_ours
        )
        if shared:
            own = {f"{part.name}/{n.replace('/', '_')}": x for n, x in scalars.items()}
            self.log_dict(own, batch_size=len(block), sync_dist=not is_ours)

    # The state. The outer loop replaces the parts, and nothing else does.

    @property
    def solution(self) -> Solution:
        return self.solutions[self._main]

    @property
    def solutions(self) -> dict[str, Solution]:
        if not self.parts:
            raise InputError(_NO_SOLUTION)
        return {name: part.solution for name, part in self.parts.items()}

    @property
    def finished(self) -> bool:
        return bool(self.parts) and self.part.schedule.stage == "done"

    @property
    def part(self) -> Part:
        """The one being solved now: a rate has three."""
        parts = list(self.parts.values())
        return next((part for part in parts if part.schedule.stage != "done"), parts[-1])

    @property
    def alpha(self) -> float:
        return self.damping(self.part.schedule.in_stage + 1)

    @property
    def data(self) -> PairDataModule:
        """The Trainer's DataModule, or the pairs that were read from its DataLoader."""
        if (data := self._data()) is None:
            raise InputError("give the Trainer a TrajectoryDataModule, or a DataLoader of pairs")
        return data

    def seeded(self, stream: int) -> AbstractContextManager[None]:
        return seeds.seeded(self.device, self.seed, self.outer_count, stream)

    def settings(self) -> dict[str, Any]:
        """The arguments, as JSON."""
        plugins = self.problem, self.architecture or self.network, self.link, self.damping
        return arguments.settings_of(self.k, plugins, (self.inner, self.outer, self.additions))

    @property
    def _main(self) -> str:
        return "committor" if isinstance(self.problem, Rate) else self.problem.name

    def _data(self) -> PairDataModule | None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        return data if isinstance(data, PairDataModule) else self._loaded

    def _apply(self, fn: Callable, recurse: bool = True) -> Self:
        """Solutions are no submodules, as their parameters are not to be trained or counted."""
        for each in leaves([[part.record() for part in self.parts.values()], self.trained]):
            if isinstance(each, nn.Module):
                each._apply(fn)
        return super()._apply(fn, recurse)

    # Setting up.

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        # An epoch has one batch, and everything is logged by epoch.
        warnings.filterwarnings("ignore", r"The number of training batches \(1\) is smaller")
        warnings.filterwarnings("ignore", r"When using `Trainer\(accumulate_grad_batches")
        if trainer.strategy.root_device.type == "mps":
            raise InputError("the sums need float64, which MPS lacks; use accelerator='cpu'")
        if trainer.precision in ("16-true", "bf16-true"):
            raise InputError(f"{trainer.precision} would round the sums; use a mixed precision")
        if stage == "fit" and not isinstance(trainer.datamodule, PairDataModule):  # type: ignore[attr-defined]
            self._loaded = LoadedPairs.of(trainer, self.inner.batch_size)
        if (data := self._data()) is None:
            return
        if not self.parts:
            seed, is_seeded = (0, False) if self._was_seeded else seeds.take_seed()
            self.seed = trainer.strategy.broadcast(seed if is_seeded else self.seed)
            with self.seeded(0):
                self._build(self._origin.shape_for(data.frames, self._slots()))
        encoding = self._trained_on["encoding"]
        if is_molecular := bool(encoding and encoding.get("schema", {}).get("atoms")):
            data.match_features(encoding)  # which may change their number
        if (known := self.solution.inputs.n_features) != data.frames.features.shape[1]:
            raise InputError(f"the data have {data.frames.features.shape[1]} features, not {known}")
        if encoding and not is_molecular:
            data.match_features(encoding)
        if stage == "fit":
            self._accept(data)

    def _accept(self, data: PairDataModule) -> None:
        self.settings()  # A plugin that cannot be stored is refused now, not after training.
        count_entries(self.problem, data.frames)
        if (memory := self.outer.memory) and data.lag_frames % memory:
            raise InputError(
                f"a memory of {memory} must divide the lag of {data.lag_frames} frames"
            )
        if self.outer_count:  # A second fit would pass the old answer off as the new data's.
            identity.refuse_differences(
                "data", self._trained_on["data"], data.identity(), "solution"
            )
        self._trained_on = {"data": plain(data.identity()), "encoding": data.encoding()}

    def _slots(self) -> Slots:
        return slots_for(self.additions, self.inner.regularisation)

    def _build(self, shape: beginning.Shape) -> None:
        for problem in parts_of(self.problem):
            slots, source = self._slots(), self._origin.source
            part = untrained(problem, self.link, slots, source, shape.inputs(), shape.width)
            self.parts[problem.name] = self._origin.prepared(part)
        self.network = self._origin.trainable(self.part.solution)
        self.loss = InnerLoss(shape.width, self.inner)

    # Checkpoints. Hyperparameters are not saved: Lightning would let them beat the command line.

    def get_extra_state(self) -> dict[str, Any]:
        return checkpoint.state_of(self)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        checkpoint.restore(self, state)

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        stored.pop(self.CHECKPOINT_HYPER_PARAMS_KEY, None)
        stored[identity.KEY] = {
            "format_version": identity.FORMAT_VERSION,
            "settings": self.settings(),
            "shape": astuple(beginning.Shape.of(self.solution)),
            **self._trained_on,
        }

    def on_load_checkpoint(self, stored: dict[str, Any]) -> None:
        identity.record_in(stored)
        stored.update(migrated(stored))
        record = stored[identity.KEY]
        identity.refuse_differences("settings", record["settings"], self.settings())
        if self._trainer is not None and self.trainer.state.fn == "fit":
            identity.refuse_differences("data", record["data"], self.data.identity())
        self._trained_on = {"data": plain(record["data"]), "encoding": record["encoding"]}
        if self._trainer is not None and record["encoding"] and (data := self._data()):
            data.match_features(record["encoding"])
        if not self.parts:
            self._build(self._origin.checked(beginning.Shape(*record["shape"])))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: Any, map_location: Any = "cpu", **changes: Any
    ) -> Self:
        """The module as it was saved. Mid-run, its summary has the running estimate."""
        stored = read_checkpoint(checkpoint_path, map_location)
        module = cls(**arguments.arguments_of(identity.record_in(stored), changes))
        module.on_load_checkpoint(stored)
        module.load_state_dict(stored["state_dict"])
        if module.history and not module.summary:
            module.summary = checkpoint.running_summary(module.history)
        return module
