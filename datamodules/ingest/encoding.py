"""The encoder: all that it takes to turn a new trajectory into features and states."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from isi_lightning.datamodules.features import (
    Cartesian,
    Contacts,
    Distances,
    Featuriser,
    check_count,
    choice,
)
from isi_lightning.datamodules.ingest.schema import Schema
from isi_lightning.datamodules.ingest.sources import Source, output_names
from isi_lightning.datamodules.molecules import geometry
from isi_lightning.datamodules.molecules.boxes import BoxJudge
from isi_lightning.datamodules.molecules.breaks import doubtful_breaks
from isi_lightning.datamodules.molecules.frame_files import write_frames
from isi_lightning.datamodules.molecules.topology import atom_label
from isi_lightning.datamodules.quoting import shortened
from isi_lightning.datamodules.readers import Chunk, Reader, as_array, existing, read, reader_for
from isi_lightning.datamodules.readers.arrays import ArrayReader, split_shape
from isi_lightning.datamodules.readers.base import CHUNK_VALUES
from isi_lightning.datamodules.readers.formats import MOLECULAR, identify, suffix
from isi_lightning.datamodules.readers.molecular import load_structure
from isi_lightning.datamodules.states import found, quantities
from isi_lightning.datamodules.states.expressions import Expression, Ranges
from isi_lightning.datamodules.states.memberships import Memberships
from isi_lightning.errors import InputError, InputWarning, refuse_newer
from isi_lightning.storage import plugins

__all__ = ["Encoder", "output_names", "write_frames"]

FORMAT_VERSION = 2
_SAMPLE_FILES, _SAMPLE_FRAMES = 8, 128


@dataclass
class Encoder:
    """A fitted featuriser with the states' expressions.

    Attributes:
        states: the expression of each state that has one.
        unstored_states: states given as functions or masks, which :meth:`encode` leaves out.
        stride: the stride of training. :meth:`encode` gives every frame regardless.
        feature_shape: the shape that a frame's features were flattened from, if any.
        box: whether to trust the files' periodic boxes: ``auto``, ``periodic`` or ``none``.
        notes: what the user should know about the molecules and the choice of features.
    """

    featuriser: Featuriser
    schema: Schema
    n_features: int
    states: dict[str, str] = field(default_factory=dict)
    unstored_states: list[str] = field(default_factory=list)
    bindings: dict[str, dict[str, Any]] = field(default_factory=dict)
    reader: Reader | None = None
    stride: int = 1
    feature_shape: list[int] = field(default_factory=list)
    box: str = "auto"
    notes: list[str] = field(default_factory=list)

    def encode(
        self, source: Any, top: str | Path | None = None
    ) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Chunks of float32 features and boolean states, for every frame of ``source`` in order.

        Args:
            source: a path, an ``mdtraj.Trajectory``, or an array of raw columns.
            top: the file's own topology, if its atoms are not those of training.
        """
        for chunk in self.read(source, top=top):
            for piece in self.pieces(chunk):
                yield self.features_of(piece), self.states_of(piece)

    def leading_shape(self, source: Any) -> tuple[int, ...]:
        """How to reshape a value per frame: ``(runs, frames)`` for a 3-D array, else ``(-1,)``."""
        shape: tuple[int, ...] = ()
        if isinstance(source, str | Path):
            reader = self.reader or reader_for(existing(source))
            if isinstance(reader, ArrayReader):
                shape = reader.shape(existing(source))
        elif not hasattr(source, "xyz"):
            shape = as_array(source, "the input").shape
        leading = split_shape(shape, self.schema.frame_shape)[0]
        return leading if len(leading) == 2 else (-1,)

    @cached_property
    def feature_descriptions(self) -> list[dict[str, Any]]:
        """For each feature its ``name``, ``kind`` and origin. Atom indices count from 0."""
        plain = ({"name": f"f{i}", "kind": "custom"} for i in range(self.n_features))
        return self.featuriser.describe() or list(plain)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return tuple(feature["name"] for feature in self.feature_descriptions)

    @property
    def topology(self) -> Any:
        """The ``mdtraj.Topology`` of training, or ``None`` for tables."""
        return self.schema.topology

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "featuriser": plugins.dump(self.featuriser),
            "reader": self.reader and plugins.dump(self.reader),
            "schema": asdict(self.schema),
            **{name: copy.deepcopy(getattr(self, name)) for name in _PLAIN_FIELDS},
            "feature_shape": self.feature_shape,
            "box": self.box,
            "notes": self.notes,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], known: Sequence[type] = ()) -> "Encoder":
        """``known`` lists plugin classes that cannot be imported by their names."""
        try:
            refuse_newer("the stored encoding", stored["format_version"], FORMAT_VERSION)
            return cls(
                featuriser=plugins.restore(stored["featuriser"], Featuriser, known),
                reader=stored["reader"] and plugins.restore(stored["reader"], Reader, known),
                schema=Schema(**stored["schema"]),
                **{name: stored[name] for name in _LATER_FIELDS if name in stored},
                **{name: stored[name] for name in _PLAIN_FIELDS},
            )
        except (KeyError, TypeError) as error:
            raise InputError(f"the stored encoding is damaged: {error!r}") from None

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        featuriser: Featuriser | None = None,
        states: Mapping[str, Any] | None = None,
        reader: Reader | None = None,
        top: str | Path | None = None,
        weights: Sequence[Expression] = (),
        frame_shape: Sequence[int] = (),
        box: str = "auto",
        definition: Callable[[str], dict[str, Any]] = found.definition,
    ) -> "Encoder":
        """Fit a copy of ``featuriser`` to a sample of the sources, and bind the states' names."""
        states = states or {}
        stored = {name: state for name, state in states.items() if isinstance(state, str)}
        expressions = [Expression(text) for text in stored.values()]
        schema, sample = _sample(sources, reader, top, frame_shape, BoxJudge(box))
        if len(frame_shape) > 1 and tuple(frame_shape) != sample.frame_shape:
            raise InputError(
                f"{sample.source} is no array of frames, or of runs of frames, that have the shape "
                f"{tuple(frame_shape)}"
            )
        of_states = [str(quantity) for each in expressions for quantity in each.quantities]
        expressions += weights
        sample.auxiliary += tuple(q.name for each in weights for q in each.quantities)
        bindings = quantities.bind(expressions, sample)
        for quantity in (q for each in expressions for q in each.quantities if q.is_found_state):
            folder, number = str(quantity.arguments[0]), int(quantity.arguments[1])
            bound = {
                "kind": "state",
                "folder": folder,
                "number": number,
                "defined": definition(folder),
            }
            bindings[str(quantity)] = bound | {"atoms": _FoundCore(bound).atoms_in(sample)}
        watched = {name: bindings[name] for name in of_states}
        featuriser, notes = copy.deepcopy(featuriser), list[str]()
        if featuriser is None:
            featuriser, notes = choice.default_featuriser(sample, watched)
        if isinstance(featuriser, Contacts):
            featuriser.prepare(sample, list(watched.values()))
            reading = cls(featuriser, schema, 0, bindings=bindings, reader=reader, box=box)
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                featuriser.survey(c for s in sources for c in reading.read(s.data, s.label))
        else:
            featuriser.fit(sample)
        if schema.atoms:
            notes += choice.blind_spots(featuriser, watched) + doubtful_breaks(sample)
        # Train with what will be stored, so that a plugin that cannot be stored fails now.
        featuriser = plugins.restore(plugins.dump(featuriser), Featuriser, [type(featuriser)])
        with np.errstate(all="ignore"):
            count = np.size(featuriser(sample.take(slice(1))))
            shape = featuriser.frame_shape(sample)
        check_count(count, f"{type(featuriser).__name__} gives")
        unstored = [name for name in states if name not in stored]
        own_shape = list(shape) if len(shape) > 1 else []
        return cls(
            featuriser, schema, count, stored, unstored, bindings, reader, 1, own_shape, box, notes
        )

    def adopting(self, other: "Encoder", asked: Featuriser | None) -> "Encoder | None":
        """This encoder with another's molecular features, which other data may have shaped.

        ``None`` if the two differ in their atoms, or if other features were asked for.
        """
        if not (self.schema.atoms and other.schema.atoms):
            return None
        if asked is not None and not (
            type(asked) is type(other.featuriser)
            and isinstance(asked, _OF_MOLECULES)
            and asked.selection == vars(other.featuriser)["selection"]
        ):
            return None
        used = other.featuriser.atoms_used()
        if used is None or max(used) >= self.topology.n_atoms:
            return None
        if any(atom_label(self.topology, i) != atom_label(other.topology, i) for i in used):
            return None
        notes = choice.blind_spots(other.featuriser, self.bindings)
        return replace(
            self,
            featuriser=other.featuriser,
            n_features=other.n_features,
            feature_shape=other.feature_shape,
            notes=notes,
        )

    def read(
        self, source: Any, label: str | None = None, top: str | Path | None = None
    ) -> Iterator[Chunk]:
        """The raw frames of a source, fitted to the atoms or columns of training."""
        if self.schema.atoms is None and isinstance(source, str | Path) and self.reader is None:
            _refuse_molecular(source)
        topology = load_structure(top, topology_only=True) if top else self.topology
        chunks = read(source, self.reader, topology, label, self.schema.frame_shape)
        yield from self._boxes.file(self.schema.conform(c, self.needed_atoms) for c in chunks)

    def pieces(self, chunk: Chunk) -> Iterator[Chunk]:
        """A chunk cut small enough for its features to fit in memory."""
        size = max(1, CHUNK_VALUES // self.n_features)
        for start in range(0, len(chunk), size):
            piece = chunk.take(slice(start, start + size))
            if piece.topology is not None:
                _check_coordinates(piece)
            yield piece

    def features_of(self, chunk: Chunk) -> np.ndarray:
        with np.errstate(all="ignore"):
            features = np.require(self.featuriser(chunk), np.float32, ["C", "W"])
        if list(features.shape) == [len(chunk), *self.feature_shape] and self.feature_shape:
            features = features.reshape(len(chunk), -1)
        if features.shape != (len(chunk), self.n_features):
            raise InputError(
                f"{chunk.source}: {type(self.featuriser).__name__} gave the shape "
                f"{features.shape}, not {(len(chunk), self.n_features)}"
            )
        if not np.isfinite(features).all():
            row, column = np.argwhere(~np.isfinite(features))[0]
            feature = self.feature_descriptions[column]
            name = feature.get("column", feature["name"])
            raise InputError(_not_finite(chunk, row, name, features[row, column]))
        return features

    def states_of(self, chunk: Chunk, ranges: dict[str, Ranges] | None = None) -> dict[str, Any]:
        measured: dict = {}
        return {
            name: self.evaluate(
                expression, chunk, None if ranges is None else ranges.setdefault(name, {}), measured
            )
            for name, expression in self._expressions.items()
        }

    def evaluate(
        self,
        expression: Expression,
        chunk: Chunk,
        ranges: Ranges | None = None,
        measured: dict | None = None,
    ) -> np.ndarray:
        """An expression whose names are bound, on each frame. ``measured`` saves repeats."""
        measured = {} if measured is None else measured
        for quantity in expression.quantities:
            if quantity not in measured:
                values = self._measures[str(quantity)](chunk)
                if (bad := np.flatnonzero(~np.isfinite(values))).size:
                    raise InputError(_not_finite(chunk, bad[0], str(quantity), values[bad[0]]))
                measured[quantity] = values
        result, undefined = expression.evaluate(measured, self.schema.periods, ranges)
        if undefined.any():
            raise InputError(
                f"{chunk.where(int(undefined.argmax()))}: {shortened(expression.text)!r} "
                "is undefined"
            )
        return np.broadcast_to(result, len(chunk)).copy()

    @cached_property
    def _expressions(self) -> dict[str, Expression]:
        return {name: Expression(text) for name, text in self.states.items()}

    @cached_property
    def _measures(self) -> dict[str, Callable[[Chunk], np.ndarray]]:
        return {
            name: _FoundCore(bound)
            if bound["kind"] == "state"
            else partial(quantities.measure, bound)
            for name, bound in self.bindings.items()
        }

    @cached_property
    def _boxes(self) -> BoxJudge:
        own = vars(self.featuriser) if isinstance(self.featuriser, _OF_MOLECULES) else {}
        trees = [
            geometry.molecules_holding(each["tree"], each["atoms"])
            for each in (own, *self.bindings.values())
            if "tree" in each
        ]
        several = [tree for tree in trees if len(set(tree["molecules"])) > 1]
        widest = max(several, key=lambda tree: len(tree["atoms"]), default=None)
        return BoxJudge(self.box, self.topology, widest)

    @cached_property
    def needed_atoms(self) -> list[int] | None:
        if (atoms := self.featuriser.atoms_used()) is None:
            return None
        bound = (binding.get("tree", binding) for binding in self.bindings.values())
        return sorted({*atoms, *(atom for binding in bound for atom in binding.get("atoms", ()))})


class _FoundCore:
    """``state('RUN', i)``: 1 for the frames in that core, through the states run's own encoder."""

    def __init__(self, bound: Mapping[str, Any]) -> None:
        self.name = f"state({shortened(bound['folder'])!r}, {bound['number']})"
        self.number, self.encoder = bound["number"], Encoder.from_json(bound["defined"]["encoding"])
        self.memberships = Memberships.from_json(
            bound["defined"]["memberships"], self.encoder.n_features
        )
        if self.memberships.n == 1:
            raise InputError(f"{self.name}: that run found no metastable states")
        if self.number >= self.memberships.n:
            raise InputError(f"{self.name}: that run's states are 0 to {self.memberships.n - 1}")

    def __call__(self, chunk: Chunk) -> np.ndarray:
        try:
            own = self.encoder.schema.conform(chunk, self.encoder.needed_atoms)
            cores = [
                self.memberships.cores(self.encoder.features_of(p))
                for p in self.encoder.pieces(own)
            ]
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return (np.concatenate([np.zeros(0), *cores]) == self.number).astype(float)

    def atoms_in(self, sample: Chunk) -> list[int]:
        """Those that it looks at, as the sample numbers them."""
        if sample.topology is None or self.encoder.topology is None:
            self(sample.take(slice(1)))
            return []
        numbers = (
            np.zeros((1, sample.topology.n_atoms, 3)) + np.arange(sample.topology.n_atoms)[:, None]
        )
        needed = self.encoder.needed_atoms
        places = self.encoder.schema.conform(replace(sample.take(slice(1)), values=numbers), needed)
        return sorted(map(int, places.values[0, slice(None) if needed is None else needed, 0]))


_OF_MOLECULES = (Cartesian, Distances, Contacts)
_PLAIN_FIELDS = ("n_features", "states", "unstored_states", "bindings", "stride")
_LATER_FIELDS = ("feature_shape", "box", "notes")  # version 1 has none


def _sample(
    sources: Sequence[Source],
    reader: Reader | None,
    top: str | Path | None,
    frame_shape: Sequence[int],
    boxes: BoxJudge,
) -> tuple[Schema, Chunk]:
    """The first chunk of a table, or frames from the first chunks of several molecular files."""
    topology = load_structure(top, topology_only=True) if top else None

    def first_chunk(source: Source) -> Chunk:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # the full pass gives them
            chunk = next(read(source.data, reader, topology, source.label, frame_shape))
            return chunk if chunk.topology is None else boxes.sample(chunk)

    first = first_chunk(sources[0])
    schema = Schema.of(first)
    if first.topology is None:
        return schema, first
    topology = topology or first.topology
    _check_coordinates(first.take(slice(1)))
    parts = [_thinned(first)]
    for i in _spread(len(sources), _SAMPLE_FILES)[1:]:
        other = first_chunk(sources[i])
        if other.topology is first.topology and (other.box is None) == (first.box is None):
            parts.append(_thinned(other))
    return schema, _stacked(parts)


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _thinned(chunk: Chunk) -> Chunk:
    part = chunk.take(_spread(len(chunk), _SAMPLE_FRAMES))
    return part.take(np.isfinite(part.values).all((1, 2)))


def _stacked(parts: Iterable[Chunk]) -> Chunk:
    first, *_ = parts = list(parts)
    boxes = [part.box for part in parts if part.box is not None]
    return replace(
        first,
        values=np.concatenate([part.values for part in parts]),
        box=np.concatenate(boxes) if boxes else None,
        _frames=np.concatenate([part.frames for part in parts]),
        source=" or ".join(dict.fromkeys([first.source, *["a later file"] * (len(parts) > 1)])),
    )


def _refuse_molecular(source: str | Path) -> None:
    if suffix(Path(source)) in MOLECULAR and identify(existing(source)) in MOLECULAR:
        raise InputError(f"{source} is molecular, but the other data are a table")


def _check_coordinates(chunk: Chunk) -> None:
    if not np.isfinite(chunk.values).all():
        row, atom, _ = np.argwhere(~np.isfinite(chunk.values))[0]
        label = atom_label(chunk.topology, atom)
        raise InputError(f"{chunk.where(row)}: the position of {label} is NaN or infinite")


def _not_finite(chunk: Chunk, row: int, name: str, value: float) -> str:
    what = "NaN, empty or not a number" if np.isnan(value) else "infinite or beyond float32"
    return f"{chunk.where(row)}, column {shortened(name)}: the value is {what}"
