"""From an engine's frames to features and states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from isi_lightning.datamodules.ingest.encoding import Encoder
from isi_lightning.datamodules.ingest.options import pipeline_of
from isi_lightning.datamodules.ingest.sources import Source
from isi_lightning.datamodules.molecules.topology import select
from isi_lightning.datamodules.readers.base import Chunk
from isi_lightning.datamodules.states.quantities import measure
from isi_lightning.errors import InputError
from isi_lightning.sampling.engine import Engine
from isi_lightning.sampling.tree import OUTSIDE, A, B

_FEW_ATOMS = 25  # all their distances make a few hundred features


@dataclass(frozen=True)
class Observer:
    """``reading`` holds the arguments with which a DataModule sees the same."""

    engine: Engine
    encoder: Encoder
    reading: dict[str, Any]

    @classmethod
    def of(cls, engine: Engine, frames: np.ndarray, reading: Mapping[str, Any]) -> Self:
        seen, reading = engine.observe(frames), dict(reading)
        if not isinstance(reading["states"], Mapping) or set(reading["states"]) != {"A", "B"}:
            raise InputError('states must have the keys "A" and "B", and no others')
        if not all(isinstance(each, str) or callable(each) for each in reading["states"].values()):
            raise InputError("each state must be an expression or a function")
        if hasattr(seen, "xyz"):
            # Backbone angles alone miss much of what decides a crossing.
            is_small = 4 <= len(select(seen.topology, reading["selection"])) <= _FEW_ATOMS
            reading["features"] = reading["features"] or ("distances" if is_small else "auto")
        elif not (reading["features"] or reading["columns"]):
            reading["columns"] = engine.feature_columns
        pipeline = pipeline_of(**reading)
        sources = [Source(seen, "the starts")]
        return cls(engine, Encoder.fit(sources, pipeline.featuriser, pipeline.states), reading)

    def features(self, frames: np.ndarray) -> np.ndarray:
        return np.concatenate([self.encoder.features_of(each) for each in self._chunks(frames)])

    def states(self, frames: np.ndarray) -> np.ndarray:
        """``A``, ``B`` or ``OUTSIDE`` for each frame."""
        labels = []
        for chunk in self._chunks(frames):
            found = self.encoder.states_of(chunk)
            in_a, in_b = (found[n] if n in found else self._called(n, chunk) for n in "AB")
            if (in_a & in_b).any():
                raise InputError("the states overlap: a frame lies in both A and B")
            labels.append(np.where(in_a, A, np.where(in_b, B, OUTSIDE)).astype(np.int8))
        return np.concatenate(labels)

    def quantities(self, frame: np.ndarray) -> dict[str, float]:
        """What the states' expressions measure of one frame."""
        (chunk,) = self._chunks(frame)
        found = (item for item in self.encoder.bindings.items() if item[1]["kind"] != "state")
        return {name: float(measure(bound, chunk)[0]) for name, bound in found}

    def _chunks(self, frames: np.ndarray) -> list[Chunk]:
        seen = self.engine.observe(frames)
        if hasattr(seen, "xyz"):
            seen.topology = self.encoder.topology  # known to be the same, so not matched again
        chunks = self.encoder.read(seen, "the simulation")
        return [piece for chunk in chunks for piece in self.encoder.pieces(chunk)]

    def _called(self, name: str, chunk: Chunk) -> np.ndarray:
        raw = chunk.values if chunk.topology is None else chunk.trajectory()
        inside = np.asarray(self.reading["states"][name](raw)).ravel()
        if len(inside) != len(chunk) or not np.isin(inside, (0, 1)).all():
            raise InputError(f"the function for state {name} must say true or false of each frame")
        return inside.astype(bool)
