"""The DataModule for users' own trajectories."""

import inspect
import json
import warnings
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning import __version__
from isi_lightning.datamodules import checks, per_frame, plugins
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.cache import Cache
from isi_lightning.datamodules.encoding import Encoder
from isi_lightning.datamodules.expressions import Expression
from isi_lightning.datamodules.features import MOLECULAR, Columns, Featuriser
from isi_lightning.datamodules.featurise import Featurised, Job, TooLargeForMemory
from isi_lightning.datamodules.readers import Reader, existing
from isi_lightning.datamodules.readers.base import listing
from isi_lightning.datamodules.sources import (
    Source,
    array_fingerprint,
    file_fingerprint,
    list_sources,
)
from isi_lightning.datamodules.units import lag_in_frames, parse_time, show_time
from isi_lightning.errors import InputError, InputWarning
from isi_lightning.frames import Frames

# Larger inputs, or larger features, go to the cache.
MEMORY_BYTES = 256 * 2**20


class TrajectoryDataModule(PairDataModule):
    """Features, states and pairs from trajectory files or arrays.

    Args:
        files: paths or patterns such as ``run*.xtc``; in Python also arrays and mdtraj
            trajectories.
        lag: a number of frames (after the stride), or a time such as ``5ps``.
        dt: the time between frames in the files: ``1ps``, or a number in a model's own unit.
            By default it is read from the files.
        top: the topology of molecular files that hold none.
        states: an expression for each state's name; in Python also a function or masks.
        features: ``backbone`` (the default for molecular files), ``cartesian``, ``distances``,
            or a featuriser.
        selection: the atoms to featurise, as an mdtraj selection.
        columns: the columns of a table to use as features; by default all but time and bias.
        stride: keep one frame in this many.
        burn_in: what to drop from the start of each run, in frames of the file.
        weights: a weight for each frame: an expression such as a column's name, files, or arrays.
        reader: a reader for a format of your own.
        cache_dir: where to keep the features. Without it, only large data are cached.
        held_out: the share of the data kept for validation.
    """

    encoder: Encoder

    def __init__(
        self,
        files: list[str] | str | Any,
        lag: int | float | str,
        dt: float | str | None = None,
        top: str | Path | None = None,
        states: dict[str, str | Callable | Any] | None = None,
        features: str | Featuriser | None = None,
        selection: str | None = None,
        columns: list[str] | str | None = None,
        stride: int = 1,
        burn_in: int = 0,
        weights: str | list[str] | Any | None = None,
        reader: str | Reader | None = None,
        cache_dir: str | Path | None = None,
        held_out: float = 0.15,
    ) -> None:
        super().__init__(held_out=held_out)
        self.files, self.lag, self.dt, self.top, self.cache_dir = files, lag, dt, top, cache_dir
        self.states, self.weights = dict(states or {}), weights
        self.stride, self.burn_in = _whole(stride, "stride", 1), _whole(burn_in, "burn_in", 0)
        self.featuriser = _featuriser(features, selection, columns)
        self.reader = plugins.find_class(reader, Reader)() if isinstance(reader, str) else reader
        # Mistakes that need no data are refused before any is read.
        parse_time(lag, "the lag")
        if dt is not None:
            step, is_physical = parse_time(dt, "dt")
            lag_in_frames(lag, step * self.stride, "ps" if is_physical else "model")
        self._expressions = {n: Expression(s) for n, s in self.states.items() if isinstance(s, str)}
        self._weights = _weight_expression(weights)
        self._data: Featurised | None = None

    def prepare_data(self) -> None:
        """Featurise. Large data go to the cache, where the other ranks find them."""
        self._featurised()

    def load(self) -> None:
        data, sources = self._featurised(), self._sources
        _warn([message for file in data.files for message in file["warnings"]])
        if not len(runs := data.arrays["runs"]):
            raise InputError(f"a burn-in of {self.burn_in} frames leaves nothing of any run")
        dt, unit = checks.time_step(self.dt, [source.label for source in sources], data.files)
        lag = lag_in_frames(self.lag, dt * self.stride, unit)
        states = {name: data.arrays[f"state{i}"] for i, name in enumerate(data.encoder.states)}
        for name in data.encoder.unstored_states:
            states[name] = per_frame.state_mask(name, self.states[name], sources, data)
        weights = data.arrays.get("weights")
        if weights is None and self.weights is not None:
            weights = per_frame.frame_weights(self.weights, sources, data)
        if weights is not None and not weights.any():
            raise InputError("every weight is zero")
        frames = Frames(
            features=data.arrays["features"],
            offsets=np.concatenate([[0], np.cumsum(runs[:, 2])]),
            states={name: states[name] for name in self.states},
            weights=weights,
            dt=dt * self.stride,
            time_unit=unit,
            feature_names=data.encoder.feature_names,
        )
        checks.check_lag(frames, lag)
        checks.check_states(frames, data.encoder.states, data.ranges)
        self.frames, self.lag_frames, self.encoder = frames, lag, data.encoder

    def encoding(self) -> dict[str, Any]:
        return self._featurised().encoder.to_json()

    def identity(self) -> dict[str, Any]:
        identity: dict[str, Any] = {"number of files": len(self._sources)}
        for number, source in enumerate(self._sources, 1):
            identity[f"file {number} ({Path(source.label).name})"] = source.fingerprint
        for name, state in self.states.items():
            if callable(state):
                # A function is known only by its results.
                data = self._featurised()
                state = per_frame.state_mask(name, state, self._sources, data)
            if not isinstance(state, str):
                identity[f"state {name}"] = _fingerprint(state)
        if self.weights is not None and self._weights is None:
            identity["weights"] = _fingerprint(self.weights)
        times = {"lag": _time(self.lag), "dt": self.dt and _time(self.dt)}
        return self._settings() | times | {"held_out": self.held_out} | identity

    def locate(self, frame_index: int) -> tuple[str, int]:
        """The file of a row of ``frames``, and the frame's index there (before any stride)."""
        if not 0 <= frame_index < len(self.frames):
            raise IndexError(f"frame {frame_index} of {len(self.frames)}")
        run = np.searchsorted(self.frames.offsets, frame_index, side="right") - 1
        source, first, _ = self._featurised().arrays["runs"][run]
        frame = first + self.stride * (frame_index - self.frames.offsets[run])
        return self._sources[source].label, int(frame)

    def describe(self) -> str:
        """What was understood of the input."""
        frames, lag, data = self.frames, self.lag_frames, self._featurised()
        lengths = frames.run_lengths
        span = " to ".join(dict.fromkeys(f"{n:,}" for n in (lengths.min(), lengths.max())))
        rows = {
            "Runs": f"{len(lengths):,} of {span} frames, from {_count(len(data.files), 'input')}",
            "Frames": f"{len(frames):,}",
        }
        if self.stride > 1 or self.burn_in:
            rows["Frames"] += f" (stride {self.stride}, burn-in {self.burn_in})"
        if replaced := sum(file["replaced"] for file in data.files):
            rows["Frames"] += f"; {replaced:,} more were replaced by restarts"
        if short := np.count_nonzero(lengths <= lag):
            rows["Skipped"] = f"{_count(int(short), 'run')} shorter than the lag"
        rows["Time step"] = show_time(frames.dt, frames.time_unit)
        rows["Lag"] = f"{_count(lag, 'frame')} = {show_time(lag * frames.dt, frames.time_unit)}"
        if frames.time_unit == "frames":
            rows["Time step"] = "unknown, so times are in frames of the files (set it with --dt)"
            rows["Lag"] = rows["Lag"] if self.stride > 1 else _count(lag, "frame")
        rows["Features"] = f"{len(frames.feature_names):,}: {listing(frames.feature_names, 8)}"
        if frames.weights is not None:
            rows["Weights"] = f"{frames.weights.min():.3g} to {frames.weights.max():.3g}"
        for name, inside in frames.states.items():
            entries = checks.count_entries(inside, frames.offsets)
            size = _count(int(np.count_nonzero(inside)), "frame")
            rows[f"State {name}"] = f"{size}, {entries:,} {'entry' if entries == 1 else 'entries'}"
        if isinstance(frames.features, np.memmap):
            rows["Cache"] = str(self._cache().folder)
        return "\n".join(f"{name + ':':<10} {text}" for name, text in rows.items())

    @cached_property
    def _sources(self) -> list[Source]:
        return list_sources(self.files)

    def _featurised(self) -> Featurised:
        if self._data is None:
            self._data = self._featurise()
        return self._data

    def _featurise(self) -> Featurised:
        sources = self._sources
        if (cached := self._cache().open()) is not None:
            return cached
        encoder = Encoder.fit(
            sources, self.featuriser, self.states, self.reader, self.top, self._weights
        )
        encoder.stride = self.stride
        weights = self._weights.text if self._weights else None
        if self.cache_dir is None and sum(source.size for source in sources) <= MEMORY_BYTES:
            try:
                return Job(encoder, self.burn_in, weights, MEMORY_BYTES).in_memory(sources)
            except TooLargeForMemory:
                pass
        job = Job(encoder, self.burn_in, weights)
        return self._cache().build(lambda folder: job.to_folder(sources, folder))

    def _cache(self) -> Cache:
        kinds = [type(plugin) for plugin in (self.featuriser, self.reader) if plugin is not None]
        files = [(source.fingerprint, source.modified) for source in self._sources]
        key = [__version__, files, self._settings(), list(self.states), list(map(_code, kinds))]
        return Cache(self.cache_dir, key, kinds)

    def _settings(self) -> dict[str, Any]:
        """All that the features, and the states and weights from expressions, depend on."""
        settings = {
            "top": file_fingerprint(existing(self.top)) if self.top else None,
            "features": self.featuriser and json.dumps(plugins.dump(self.featuriser)),
            "reader": self.reader and json.dumps(plugins.dump(self.reader)),
            "stride": self.stride,
            "burn_in": self.burn_in,
            "weights": self._weights and self._weights.text,
        }
        for name, expression in self._expressions.items():
            settings[f"state {name}"] = expression.text
        for expression in filter(None, [*self._expressions.values(), self._weights]):
            for quantity in expression.quantities:
                if quantity.name == "rmsd" and quantity.arguments:
                    path = existing(str(quantity.arguments[0]))
                    settings[f"structure {path}"] = file_fingerprint(path)
        return settings


def _featuriser(
    features: str | Featuriser | None, selection: str | None, columns: list[str] | str | None
) -> Featuriser | None:
    if columns:
        if features is not None or selection is not None:
            raise InputError("columns are for tables; features and selection, for molecular files")
        names = columns.split(",") if isinstance(columns, str) else columns
        return Columns([str(name).strip() for name in names])
    if features is None:
        return MOLECULAR["backbone"](selection) if selection else None
    if isinstance(features, str) and features in MOLECULAR:
        return MOLECULAR[features](selection)
    if isinstance(features, str) and "." in features:
        features = plugins.find_class(features, Featuriser)()
    if not isinstance(features, Featuriser):
        raise InputError(f"features must be {listing(MOLECULAR)} or a Featuriser, not {features!r}")
    if selection is not None:
        raise InputError(f"give the selection to {type(features).__name__} itself")
    return features


def _weight_expression(weights: Any) -> Expression | None:
    if not isinstance(weights, str):
        return None
    names_files = weights.endswith((".npy", ".npz", ".txt", ".dat", ".csv", ".tsv", ".xvg"))
    return None if names_files else Expression(weights, condition=False)


def _whole(value: Any, name: str, least: int) -> int:
    if not isinstance(value, int | np.integer) or not least <= value < 2**62:
        raise InputError(f"{name} must be a whole number of frames, {least} or more, not {value!r}")
    return int(value)


def _time(value: float | str) -> str:
    number, is_physical = parse_time(value, "a time")
    return f"{number:.12g}{'ps' * is_physical}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _fingerprint(values: Any) -> str:
    return array_fingerprint(np.array([s.fingerprint for s in per_frame.array_sources(values)]))


def _code(kind: type) -> str:
    """A plugin's source, so that editing it rebuilds the cache."""
    try:
        return Path(inspect.getfile(kind)).read_text(errors="replace")
    except (OSError, TypeError):
        methods = filter(inspect.isfunction, vars(kind).values())
        return repr([(method.__code__.co_code, method.__code__.co_consts) for method in methods])


def _warn(messages: list[str], most: int = 10) -> None:
    messages = list(dict.fromkeys(messages))
    if len(messages) > most:
        messages[most:] = [f"{len(messages) - most} more warnings about the files are not shown"]
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=3)
