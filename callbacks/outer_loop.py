"""The outer loop: QR, the Galerkin solve, α and the K refit, at each epoch's end."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from threadpoolctl import ThreadpoolController

from isi_lightning.callbacks.logs import log_record
from isi_lightning.errors import warn
from isi_lightning.estimates.numbers import estimator
from isi_lightning.pairs.blocks import Block
from isi_lightning.pairs.sums import Data
from isi_lightning.problems import Rate
from isi_lightning.result import Measurement
from isi_lightning.storage.plain import plain
from isi_lightning.training.conclusion import conclude, conclude_measured, reaction_of
from isi_lightning.training.course import Course, begun
from isi_lightning.training.parts import Part, operator_for


@contextmanager
def _between_inner_loops() -> Iterator[None]:
    """The matrices here are small, and NumPy's idle threads would spin on torch's cores."""
    with torch.no_grad(), _numpy_threads().limit(limits=1):
        yield


@cache
def _numpy_threads() -> ThreadpoolController:
    return ThreadpoolController().select(prefix=["libscipy_openblas", "libopenblas"])


class OuterLoop(Callback):
    """The outer step. ``SubspaceIteration`` attaches it unless the Trainer already has one.

    It runs as the epoch's one batch ends. Validation and checkpoints come before
    ``on_train_epoch_end``, and would see a new network with the old K and coefficients.
    """

    _minimums: tuple[int | None, int | None] | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        _warn_of_untrained_loss(trainer, module)
        if module.trained is not None:  # saved between an inner loop and its outer step
            self.step(module, _working_set(module))
        elif module.part.schedule.stage == "waiting":
            self._begin(module, module.data.pairs_around(_working_set(module)))
        self._stop_if_finished(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if (trained := module.trained) is not None:
            self.step(module, _working_set(module))
            log_record(module, module.history[-1] | {"learning_rate": trained.learning_rate})
        self._stop_if_finished(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._minimums:
            trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = self._minimums
            self._minimums = None
        if not module.finished:
            data = module.data.pairs_around(_working_set(module))
            self._close(module, data)
            self._conclude(module, data)

    @_between_inner_loops()
    def step(self, module: Any, block: Block) -> None:
        """All that lies between two inner loops. Every rank solves the same small problems."""
        part, course, trained = module.part, Course.of(module), module.trained
        data, state = module.data.pairs_around(block), begun(module.part)
        record = {"part": part.name, "stage": part.schedule.stage}
        record |= {"loss": trained.loss, "alpha": state.alpha}
        part = replace(part, schedule=replace(part.schedule, count=part.schedule.count + 1))
        module.trained, module.result, module.summary = None, None, {}
        module.outer_count += 1
        try:
            state, triangle, correlations = course.algorithm(part).outer_step(
                state, trained.network, data.working
            )
        except FloatingPointError:
            module.history.append(plain(record, missing=True))
            self._give_up(
                module, replace(part, solution=part.solution.but(network=trained.network))
            )
            return self._conclude(module, data)
        module.loss.triangle.copy_(block.tensor(triangle))

        part, trend = course.watch(replace(part, state=state, solution=state.solution), data)
        record |= estimator(part.operator, state.basis, data.working)(correlations).summary()
        reaction = reaction_of(module.problem, module.parts | {part.name: part})
        if reaction and not _measurement(module):
            record["rate"] = reaction.rate(data.working)
        module.history.append(plain(record | trend, missing=True))
        with module.seeded(0):
            module.parts[part.name] = part = course.advance(part, data)
        if part.schedule.stage == "done":
            self._go_on(module, data)

    def cut_short(self, module: Any) -> None:
        """End the present part as it stands, and begin the next."""
        data, name = module.data.pairs_around(_working_set(module)), module.part.name
        self._close(module, data)
        ended = replace(module.part.schedule, stage="done", cut_short=True)
        module.parts[name] = replace(module.part, schedule=ended)
        self._go_on(module, data)

    def _go_on(self, module: Any, data: Data) -> None:
        if module.finished:
            return self._conclude(module, data)
        self._begin(module, data)
        module.trainer.strategy.setup_optimizers(module.trainer)  # a schedule starts again too
        module.trainer.optimizers[0].state.clear()

    @_between_inner_loops()
    def _begin(self, module: Any, data: Data) -> None:
        part = replace(
            module.part, operator=operator_for(module.part.solution.problem, module.parts)
        )
        earlier = [each for each in module.parts.values() if each.schedule.count]
        with module.seeded(0):
            module.parts[part.name] = part = Course.of(module).begin(part, data, earlier)
        if module.outer_count or part.is_warm:
            module.network.load_state_dict(part.solution.network.state_dict())
        module.loss.triangle.copy_(data.probe.tensor(np.eye(part.solution.width)))
        module.loss.nu.zero_()

    @_between_inner_loops()
    def _close(self, module: Any, data: Data) -> None:
        if module.part.schedule.count:
            with module.seeded(0):
                module.parts[module.part.name] = Course.of(module).close(module.part, data)

    @_between_inner_loops()
    def _conclude(self, module: Any, data: Data) -> None:
        frames, weights = module.data.frames, None
        if measured := _measurement(module):
            result = conclude_measured(module.problem, module.parts, frames, measured)
        else:
            result, weights = conclude(module.problem, module.parts, frames, data)
        module.result = replace(result, lag_reason=module.data.lag_reason)
        module.summary = module.result.summary()
        if module.finished:
            module.network.load_state_dict(module.solution.network.state_dict())
            if weights:  # whatever reads them later gets those of the rate
                part = module.parts["stationary"]
                module.parts[part.name] = replace(
                    part, outcome=replace(part.outcome, weights=weights)
                )

    def _give_up(self, module: Any, diverged: Part) -> None:
        for name, part in (module.parts | {diverged.name: diverged}).items():
            ended = replace(part.schedule, stage="done")
            module.parts[name] = replace(part, schedule=ended, diverged=True)

    def _stop_if_finished(self, trainer: Trainer, module: Any) -> None:
        """A run that has diverged, or had finished before, cannot give the Trainer its minimum."""
        if module.finished:
            trainer.should_stop, loop = True, trainer.fit_loop
            self._minimums = self._minimums or (loop.min_epochs, loop.epoch_loop.min_steps)
            loop.min_epochs = loop.epoch_loop.min_steps = None


def _measurement(module: Any) -> Measurement | None:
    return module.data.measurement() if isinstance(module.problem, Rate) else None


def _working_set(module: Any) -> Block:
    return module.data.working_set(module.outer_count)


def _warn_of_untrained_loss(trainer: Trainer, module: Any) -> None:
    held = (each for group in trainer.optimizers[0].param_groups for each in group["params"])
    if module.loss.nu.requires_grad and not any(each is module.loss.nu for each in held):
        warn(
            "the optimiser lacks the loss's own parameters, so nothing holds the functions at unit "
            "norm. Build it on self.parameters()"
        )
