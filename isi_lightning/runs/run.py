"""A run, opened: its numbers, and its solution as a function of trajectories."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from isi_lightning.datamodules import sampled
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.ingest.encoding import Encoder
from isi_lightning.errors import InputError
from isi_lightning.markov.cells import Cells
from isi_lightning.markov.weights import Weights
from isi_lightning.pairs.frames import leading_shape
from isi_lightning.runs.config import datamodule_of, read_config
from isi_lightning.runs.layout import Layout, config_version
from isi_lightning.runs.storage import blaming, check_version, read_json, read_tensors
from isi_lightning.solution import Solution
from isi_lightning.solution.ensemble import Ensemble
from isi_lightning.storage.allowed import refuse_unallowed
from isi_lightning.storage.plain import unpacked
from isi_lightning.views.sketch import Sketch

# Where RunFolder puts its entry in a checkpoint.
CHECKPOINT_KEY = "isi_run"
_ROWS = 16_384


@dataclass
class Run:
    """Call it on a trajectory. It needs neither the training data nor a Trainer.

    Attributes:
        solution: the fitted function of features.
        solutions: every fitted function by name; a rate has three.
        encoder: turns trajectories into features and states. It is ``None`` if the DataModule
            gave no encoding, and the run then takes arrays of features.
        folder: ``None`` for a run that was never written.
        weights: the stationary weights that a rate was computed with.
        ensemble: what gives the main solution's uncertainty, if the run has it.
    """

    folder: Path | None
    summary: dict[str, Any] = field(repr=False)
    history: list[dict[str, Any]] = field(repr=False)
    solution: Solution = field(repr=False)
    solutions: dict[str, Solution] = field(repr=False)
    encoder: Encoder | None = field(repr=False)
    weights: Weights | None = field(default=None, repr=False)
    sketch: Sketch | None = field(default=None, repr=False)
    data: PairDataModule | None = field(default=None, repr=False)
    ensemble: Ensemble | None = field(default=None, repr=False)

    @property
    def home(self) -> Path:
        """The folder, for what needs one."""
        if self.folder is None:
            raise InputError("the run has no folder: give fit one, as out='runs/mine'")
        return self.folder

    @property
    def n_features(self) -> int:
        return self.solution.inputs.n_features

    def plot(self, coordinates: str | None = None, data: PairDataModule | None = None) -> Any:
        """The solution on a sample of the frames, as a matplotlib ``Figure``.

        Args:
            coordinates: one or two to draw on, as in ``"phi2,psi2"``. These need the data.
            data: other frames to draw on; by default those of training.
        """
        sketch = self.sketch
        if coordinates or data or not sketch:
            if data and not hasattr(data, "frames"):
                data.setup("predict")
            sketch = Sketch.of(self.solutions, self.history, data or self.datamodule(), coordinates)
        if not sketch:
            raise InputError("the solution is not finite, so it cannot be drawn")
        return sketch.figure()

    def __call__(self, source: Any, top: str | Path | None = None, part: str | None = None) -> Any:
        """A value per frame, or k for a spectrum, with the boundary values applied.

        Args:
            source: a path, an ``mdtraj.Trajectory``, or an array or tensor of raw columns.
                A 3-D array gives runs × frames. A tensor gives a tensor.
            top: the file's own topology, if its atoms are not those of training.
            part: a key of ``solutions``; by default the main one.
        """
        if isinstance(source, torch.Tensor):
            return torch.from_numpy(self(source.detach().cpu().double().numpy(), top, part))
        values = np.concatenate(list(self.stream(source, top, part)))
        return values.reshape(*self.leading_shape(source), *values.shape[1:])

    def stream(
        self, source: Any, top: str | Path | None = None, part: str | None = None
    ) -> Iterator[np.ndarray]:
        """The same values in consecutive chunks, for files larger than memory."""
        solution = self.solution if part is None else self.solutions[self.part_name(part)]
        return self._stream(solution, source, top)

    def uncertainty(self, source: Any, top: str | Path | None = None) -> np.ndarray:
        """A standard error for each value that a call gives."""
        errors = np.concatenate(list(self.stream_uncertainty(source, top)))
        return errors.reshape(self.leading_shape(source))

    def stream_uncertainty(
        self, source: Any, top: str | Path | None = None
    ) -> Iterator[np.ndarray]:
        if self.ensemble is None:
            raise InputError(
                f"{self.folder or 'the run'} has no uncertainty for each frame. Only a finished "
                "prediction has one, and a run stored without its ensemble has to be fitted again"
            )
        return self._stream(self.ensemble, source, top)

    def _stream(
        self, function: Callable[..., torch.Tensor], source: Any, top: str | Path | None
    ) -> Iterator[np.ndarray]:
        for features, states in self._encode(source, top):
            for start in range(0, len(features), _ROWS):
                rows = slice(start, start + _ROWS)
                masks = states and {n: torch.from_numpy(mask[rows]) for n, mask in states.items()}
                with torch.no_grad():
                    values = function(torch.from_numpy(features[rows]), masks)
                yield values.numpy()

    def part_name(self, part: str | None = None) -> str:
        """``part`` if it is a key of ``solutions``; by default the main one's."""
        if part is None:
            main = self.solution
            return next(name for name, found in self.solutions.items() if found is main)
        if part not in self.solutions:
            raise InputError(
                f"{self.folder or 'the run'} has no {part!r}, only {', '.join(self.solutions)}"
            )
        return part

    def leading_shape(self, source: Any) -> tuple[int, ...]:
        """``(runs, frames)`` for a 3-D array, else ``(-1,)``."""
        if self.encoder:
            return self.encoder.leading_shape(source)
        return leading_shape(np.shape(source), self.n_features)

    def datamodule(self) -> PairDataModule:
        """The training data, read again as ``config.yaml`` describes them, and set up."""
        if self.data is not None:
            return self.data
        data = datamodule_of(read_config(self.home), self.home)
        if self.encoder:
            data.recall_states(self.encoder.bindings)
        data.prepare_data()
        if self.encoder:
            data.match_features(self.encoder.to_json())
        data.setup("fit")
        return data

    def _encode(self, source: Any, top: str | Path | None) -> Iterator[tuple[np.ndarray, Any]]:
        """Features and states. The states are ``None`` if they are unknown, and not just absent."""
        if self.encoder is None:
            if isinstance(source, str | Path):
                raise InputError("the run stores no featuriser: give it arrays of features")
            count = math.prod(self.leading_shape(source))
            yield np.array(source, np.float32).reshape(count, -1), None
            return
        unstored = self.encoder.unstored_states
        needs_states = bool(unstored or self.solution.problem.entered_states)
        for features, states in self.encoder.encode(source, top):
            # Those given as functions or masks are not stored, so hold no frame.
            empty = {name: np.zeros(len(features), bool) for name in unstored}
            yield features, None if needs_states and not states else states | empty


def open_solution(layout: Layout, network: torch.nn.Module | None) -> Run:
    """From a run folder, or from one of its checkpoints."""
    if layout.folder.is_file() and layout.folder.suffix == ".ckpt":
        file, stored = layout.folder, read_tensors(layout.folder).get(CHECKPOINT_KEY)
        if not isinstance(stored, dict):
            raise InputError(
                f"{file} is not from a run folder: open it with "
                "SubspaceIteration.load_from_checkpoint"
            )
        return _opened(_folder_of(file), stored, file, network)
    if not layout.summary.is_file():
        raise InputError(_why_not(layout))
    summary = read_json(layout.summary, dict)
    check_version(summary.get("format_version"), layout.summary)
    records = {"summary": summary, "history": read_json(layout.history, list)}
    return _opened(layout.folder, read_tensors(layout.solution) | records, layout.solution, network)


def _opened(
    folder: Path, stored: dict[str, Any], file: Path, network: torch.nn.Module | None
) -> Run:
    check_version(stored.get("format_version"), file)
    with blaming(file):
        refuse_unallowed(_plugins_in(stored))
        if not all(name.isprintable() for name in stored["solutions"]):
            raise InputError("a solution's name is not one line of text")
        solutions = {
            n: Solution.from_stored(s, (), network) for n, s in stored["solutions"].items()
        }
        encoder = Encoder.from_json(stored["encoding"]) if stored["encoding"] else None
        main = solutions[stored["main"]]
        extras = [stored.get("weights"), stored.get("sketch")]
        form = solutions.get("stationary", main)
        found = unpacked(extras, (Weights, Cells, Sketch), form.with_state)
        run = Run(folder, stored["summary"], stored["history"], main, solutions, encoder, *found)
        run.ensemble = unpacked(stored.get("ensemble"), (Ensemble,), main.revived)
        return run


def _plugins_in(stored: dict[str, Any]) -> Iterator[str]:
    for holder in (*stored["solutions"].values(), stored["encoding"] or {}):
        for each in holder.values():
            if isinstance(each, dict) and "class_path" in each:
                yield each["class_path"]


def _folder_of(checkpoint: Path) -> Path:
    """A report is written there, so a lone checkpoint must not reach above its own folder."""
    beside = checkpoint.absolute().parent
    above = Layout(beside.parent)
    is_in_run = beside == above.last.parent or config_version(above.config) is not None
    return above.folder if is_in_run else beside


def _why_not(layout: Layout) -> str:
    if checkpoints := layout.checkpoints():
        return (
            f"the run in {layout.folder} is not finished. Repeat its command with --resume, "
            f"or give {checkpoints[0]} to use the solution so far"
        )
    if (layout.folder / sampled.FOLDER).is_dir():
        return f"the sampling in {layout.folder} is not finished. Repeat its command with --resume"
    if layout.folder.exists():
        return f"{layout.folder} is not a run folder: it has no summary.json"
    return f"{layout.folder}: no such run folder"
