"""The DataModule for users' own trajectories."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.features import Columns, Featuriser
from isi_lightning.datamodules.ingest import given_pairs, per_frame
from isi_lightning.datamodules.ingest.conventions import CURRENT
from isi_lightning.datamodules.ingest.description import describe
from isi_lightning.datamodules.ingest.encoding import Encoder
from isi_lightning.datamodules.ingest.featurise import Featurised
from isi_lightning.datamodules.ingest.labels import Labelled
from isi_lightning.datamodules.ingest.lag_choice import choose_lag
from isi_lightning.datamodules.ingest.options import pipeline_of
from isi_lightning.datamodules.ingest.sources import Source, list_sources
from isi_lightning.datamodules.quoting import listing
from isi_lightning.datamodules.readers import Reader
from isi_lightning.datamodules.readers.units import lag_in_frames, parse_time
from isi_lightning.errors import InputError
from isi_lightning.pairs.frames import Frames
from isi_lightning.storage import plugins


class TrajectoryDataModule(PairDataModule):
    """Features, states and pairs from trajectory files or arrays.

    Args:
        files: paths or patterns such as ``run*.xtc``; in Python also arrays and mdtraj
            trajectories.
        lag: a number of frames (after the stride), or a time such as ``5ps``. By default it is
            chosen from the data.
        dt: the time between frames in the files: ``1ps``, or a number in a model's own unit.
            By default it is read from the files.
        top: the topology of molecular files that hold none.
        states: an expression for each state's name; in Python also a function or masks.
        features: ``backbone`` (the default for molecular files), ``cartesian``, ``distances``,
            ``contacts``, ``auto`` (the default if the states need it), or a featuriser.
            For tables, ``labels`` or ``numbers`` says what the columns hold.
        selection: the atoms to featurise, as an mdtraj selection.
        columns: the columns of a table to use as features; by default all but time and bias.
        stride: keep one frame in this many.
        burn_in: what to drop from the start of each run, in frames of the file.
        weights: a weight for each frame: an expression such as a column's name, files, or arrays.
        reader: a reader for a format of your own.
        cache_dir: where to keep the features. Without it, only large data are cached.
        held_out: the share of the data kept for validation.
        frame_shape: the axes of an array that belong to one frame, such as ``(atoms, 3)``.
            By default an array of three axes or more begins with runs × frames.
        run_column: the column of a table that says which run or walker a row is of.
        run_length: the frames in each run, for a file that joins runs and does not mark them.
        missing: the numbers that stand for "missing", or ``nan``. Runs are broken there. With
            ``none``, a number that looks like such a marker is a value.
        conventions: 1 names residues and chooses features as for runs stored by version 0.1.0.
        box: ``periodic`` always uses the files' box, ``none`` never, and ``auto`` judges it.
        equilibrium_weights: in the forms of ``weights``: each frame's equilibrium density over the
            density that the runs' starts were drawn from. The dynamics must be reversible.
    """

    encoder: Encoder

    def __init__(
        self,
        files: list[str] | str | Any,
        lag: int | float | str | None = None,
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
        frame_shape: list[int] | tuple[int, ...] | None = None,
        run_column: str | None = None,
        run_length: int | None = None,
        missing: float | str | list[float] | None = None,
        conventions: int = CURRENT,
        box: str = "auto",
        equilibrium_weights: str | list[str] | Any | None = None,
    ) -> None:
        super().__init__(held_out=held_out)
        self.files, self.lag, self.top = files, lag, top
        self._pipeline = pipeline_of(
            dt=dt, top=top, states=states, features=features, selection=selection, columns=columns,
            stride=stride, burn_in=burn_in, weights=weights, reader=reader, cache_dir=cache_dir,
            frame_shape=frame_shape, run_column=run_column, run_length=run_length, missing=missing,
            conventions=conventions, box=box, equilibrium_weights=equilibrium_weights,
        )  # fmt: skip
        self._data: Featurised | None = None
        self._only_predicting = False
        # Mistakes that need no data are refused before any is read.
        parse_time(1 if lag is None else lag, "the lag")
        if dt is not None:
            step, is_physical = parse_time(dt, "dt")
            lag_in_frames(
                1 if lag is None else lag, step * stride, "ps" if is_physical else "model"
            )

    @classmethod
    def from_pairs(
        cls,
        start: Any,
        end: Any,
        dt: float | str | None = None,
        states: dict[str, Any] | None = None,
        weights: Any = None,
        **options: Any,
    ) -> Self:
        """From pairs of frames: ``end[i]`` is where the path from ``start[i]`` was ``dt`` later.

        Args:
            start, end: arrays or tensors of one shape, with a row for each pair.
            states: for each name an expression, a function, or ``(at_start, at_end)`` masks.
            weights: one for each pair.
            options: other arguments of the class, such as ``held_out``.
        """
        runs = given_pairs.as_runs(start, end)
        masks = {n: given_pairs.state_of(n, s, len(runs)) for n, s in (states or {}).items()}
        weights = given_pairs.weights_of(weights, len(runs))
        return cls(runs, 1, dt, states=masks, weights=weights, **options)

    def prepare_data(self) -> None:
        """Featurise. Large data go to the cache, where the other ranks find them."""
        self._featurised()

    def load(self) -> None:
        data = self._featurised()
        frames = self._pipeline.frames(self._sources, data)
        lag = 1 if self.lag is None else lag_in_frames(self.lag, frames.dt, frames.time_unit)
        if not self._only_predicting:
            self._pipeline.check(data, frames, lag)
            if self.lag is None:
                lag, self.lag_reason = choose_lag(frames)
        self.frames, self.lag_frames, self.encoder = frames, lag, data.encoder

    def setup(self, stage: str) -> None:
        """Frames to predict on need visit no state, and need hold no pair."""
        if self._only_predicting and stage != "predict" and hasattr(self, "frames"):
            del self.frames  # they were not checked
        self._only_predicting = stage == "predict"
        super().setup(stage)

    def match_features(self, encoding: dict[str, Any]) -> None:
        own = self._featurised().encoder
        kinds = [type(plugin) for plugin in (own.featuriser, own.reader) if plugin]
        theirs = Encoder.from_json(encoding, kinds)
        is_named = own.schema.named and theirs.schema.named
        if not is_named and own.feature_names != theirs.feature_names and _is_plain(own, theirs):
            return  # with no names to go by, columns count by their order
        adopted = own.adopting(theirs, self._pipeline.featuriser)
        # Fewer frames show fewer labels, or too few to be known as such.
        has_labels = isinstance(theirs.featuriser, Labelled) or isinstance(own.featuriser, Labelled)
        if adopted is None and _inputs(own, has_labels) != _inputs(theirs, has_labels):
            raise InputError(
                f"the solution takes the features {listing(theirs.feature_names, 6)}, but these "
                f"data give {listing(own.feature_names, 6)}. Read them with the same options"
            )
        if plugins.dump(own.featuriser) == plugins.dump(theirs.featuriser):
            return
        if adopted is None and own.featuriser.atoms_used() != theirs.featuriser.atoms_used():
            raise InputError("these data number their atoms otherwise than the solution's did")
        encoder = adopted or replace(
            own, featuriser=theirs.featuriser, n_features=theirs.n_features
        )
        self._data = self._pipeline.featurise(self._sources, encoder)
        if hasattr(self, "frames"):
            del self.frames
            self.setup("predict" if self._only_predicting else "fit")

    def recall_states(self, bindings: dict[str, Any]) -> None:
        kept = (bound for bound in bindings.values() if bound["kind"] == "state")
        self._pipeline.found |= {bound["folder"]: bound["defined"] for bound in kept}

    def frames_of(self, files: Any) -> Frames:
        """Other trajectories, read with the same settings and the same fitted encoder."""
        sources = list_sources(files)
        data = self._pipeline.featurise(sources, self._featurised().encoder)
        return self._pipeline.frames(sources, data)

    def encoding(self) -> dict[str, Any]:
        return self._featurised().encoder.to_json()

    def identity(self) -> dict[str, Any]:
        identity: dict[str, Any] = {"number of files": len(self._sources)}
        for number, source in enumerate(self._sources, 1):
            identity[f"file {number} ({Path(source.label).name})"] = source.fingerprint
        dt = self._pipeline.dt
        identity |= {
            "lag": self.lag and _time(self.lag),
            "dt": dt and _time(dt),
            "held_out": self.held_out,
        }
        for name, state in self._pipeline.states.items():
            if callable(state):  # known only by its results
                if not hasattr(self, "frames"):
                    self.load()
                identity[f"state {name}"] = per_frame.fingerprint(self.frames.states[name])
        return identity | self._pipeline.identity()

    def locate(self, frame_index: int) -> tuple[str, int]:
        """The file of a row of ``frames``, and the frame's index there (before any stride)."""
        if not 0 <= frame_index < len(self.frames):
            raise IndexError(f"frame {frame_index} of {len(self.frames)}")
        source, frame = self._featurised().origin(frame_index)
        return self._sources[source].label, frame

    def kept_frames(self, source: int) -> np.ndarray:
        """The index in an input of each of its rows of ``frames``, which follow input by input."""
        return self._featurised().origins(source)

    def describe(self) -> str:
        """What was understood of the input."""
        return describe(
            self._pipeline, self._featurised(), self.frames, self.lag_frames, self.lag_reason
        )

    @cached_property
    def _sources(self) -> list[Source]:
        return list_sources(self.files)

    def _featurised(self) -> Featurised:
        if self._data is None:
            self._data = self._pipeline.featurise(self._sources)
        return self._data


def _is_plain(*encoders: Encoder) -> bool:
    """Whether all give the same number of columns, as they are."""
    kinds = {type(each.featuriser) for each in encoders}
    return kinds == {Columns} and len({each.n_features for each in encoders}) == 1


def _inputs(encoder: Encoder, by_column: bool) -> list[str]:
    if by_column:
        return sorted(
            {about.get("column", about["name"]) for about in encoder.feature_descriptions}
        )
    return sorted(encoder.feature_names)


def _time(value: float | str) -> str:
    number, is_physical = parse_time(value, "a time")
    return f"{number:.12g}{'ps' * is_physical}"
