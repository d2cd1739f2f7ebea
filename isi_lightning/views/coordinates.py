"""Coordinates to look at the data on: inputs, principal components and expressions."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.ingest.encoding import Encoder
from isi_lightning.datamodules.ingest.sources import list_sources
from isi_lightning.datamodules.quoting import listing
from isi_lightning.datamodules.sampled import SampledDataModule
from isi_lightning.datamodules.states import quantities
from isi_lightning.datamodules.states.expressions import Expression
from isi_lightning.datamodules.trajectories import TrajectoryDataModule
from isi_lightning.errors import InputError
from isi_lightning.pairs.frames import Frames
from isi_lightning.views.excerpt import RowFunction, over_rows, rows_that_fit, sample_rows
from isi_lightning.views.names import derived_coordinate
from isi_lightning.views.variables import DEGREES, Variable, list_variables

_UNITS = {"dihedral": "degrees", "distance": "nm", "cartesian": "nm", "rmsd": "nm"}
_MOST_COMPONENTS = 9


@dataclass(frozen=True)
class Coordinate:
    """A number for each frame. ``period`` gives the bounds of a periodic one.

    ``title`` stands in pictures for a name that only we would know.
    """

    name: str
    values: RowFunction
    period: tuple[float, float] | None = None
    unit: str | None = None
    title: str = ""

    @property
    def label(self) -> str:
        return (self.title or self.name) + (f" ({self.unit})" if self.unit else "")


class Coordinates:
    """The coordinates of a DataModule that has been set up.

    Args:
        extra: more functions to offer by name, such as the committor.
    """

    def __init__(self, data: PairDataModule, extra: Mapping[str, RowFunction] = {}) -> None:
        self._data, self._frames, self._extra = data, data.frames, extra
        self.inputs = list_variables(_descriptions(data))

    def default(self, ranking: Sequence[tuple[str, float]] = ()) -> list[Coordinate]:
        """At most two inputs, a table's two best in ``ranking``, or two principal components.

        Sampled data lie mostly in one well, so they get the states' own axes first.
        """
        if len(self.inputs) <= 2:
            return [self._of_input(item) for item in self.inputs]
        if isinstance(self._data, SampledDataModule) and (named := self._of_states()):
            return [*named, self._component(0)][:2]
        if ranking and all(item.about["kind"].endswith("column") for item in self.inputs):
            return [self.named(name) for name, _ in ranking[:2]]
        return [self._component(0), self._component(1)]

    def parse(self, text: str) -> list[Coordinate]:
        """One or two coordinates, with a comma between them."""
        names = [text] if any(text == item.name for item in self.inputs) else _split(text)
        if len(names) > 2 or not all(names):
            raise InputError(f"give one or two coordinates, as in phi2,psi2, not {text[:200]!r}")
        if len(set(names)) < len(names):
            raise InputError(f"the two coordinates in {text[:200]!r} are the same")
        return [self.named(name) for name in names]

    def named(self, text: str) -> Coordinate:
        """An input, a feature, ``pc1`` to ``pc9``, or an expression."""
        if (known := self._known(text)) is not None:
            return known
        expression = Expression(text, condition=False)
        if not expression.quantities:
            raise InputError(f"the coordinate {text[:200]!r} is a constant")
        parts = {q: None if q.arguments else self._known(q.name) for q in expression.quantities}
        missing = [quantity for quantity, part in parts.items() if part is None]
        parts |= dict(zip(missing, self._measure(expression, missing), strict=True))
        found = {quantity: part for quantity, part in parts.items() if part is not None}
        periods = {q.name: part.period for q, part in found.items() if part.period}

        def values(rows: np.ndarray) -> np.ndarray:
            measured = {quantity: part.values(rows) for quantity, part in found.items()}
            result, undefined = expression.evaluate(measured, periods)
            if undefined.any():
                raise InputError(f"the coordinate {text[:200]!r} is undefined on some frames")
            return result

        first = next(iter(found.values()))
        if _bare(text) == _bare(first.name):
            return first
        return Coordinate(text, values)

    def _of_states(self) -> list[Coordinate]:
        bindings = self._data.encoder.bindings  # type: ignore[attr-defined]
        return [self.named(name) for name in bindings if bindings[name]["kind"] != "state"][:2]

    def _known(self, name: str) -> Coordinate | None:
        for item in self.inputs:
            if item.name == name:
                return self._of_input(item)
        if name in self._frames.feature_names:
            column = self._frames.feature_names.index(name)
            return self._of_input(Variable(name, {"kind": "feature"}, (column,)))
        if name in self._extra:
            return Coordinate(name, self._extra[name], title=derived_coordinate(name))
        if match := re.fullmatch(r"pc([1-9])", name):
            return self._component(int(match[1]) - 1)
        return None

    def _of_input(self, item: Variable) -> Coordinate:
        unit = _UNITS.get(item.about["kind"])
        return Coordinate(item.name, self._of_features(item.values), item.period, unit)

    def _of_features(self, function: Callable[[np.ndarray], np.ndarray]) -> RowFunction:
        return over_rows(self._frames, lambda rows: function(self._frames.features[rows]))

    def _component(self, index: int) -> Coordinate:
        mean, axes = self._principal_axes
        if index >= axes.shape[1]:
            raise InputError(f"there is no pc{index + 1}: the data have {axes.shape[1]} components")
        project = self._of_features(lambda features: (features - mean) @ axes[:, index])
        return Coordinate(name := f"pc{index + 1}", project, title=derived_coordinate(name))

    @cached_property
    def _principal_axes(self) -> tuple[np.ndarray, np.ndarray]:
        # A table's columns may have any units; molecular features share one.
        same_unit = all(item.about["kind"] in _UNITS for item in self.inputs)
        return principal_axes(self._frames, standardise=not same_unit)

    def _measure(self, expression: Expression, wanted: list[Any]) -> list[Coordinate]:
        """Quantities that the features do not hold, from one more pass over the files."""
        data = self._data
        if not wanted:
            return []
        if not isinstance(data, TrajectoryDataModule):
            names = listing([*(item.name for item in self.inputs), *self._extra, "pc1", "pc2"])
            raise InputError(f"unknown coordinate {wanted[0]}; there are {names}")
        sources = list_sources(data.files)
        sample = next(data.encoder.read(sources[0].data, sources[0].label))
        # Names that are known already, such as pc1, mean nothing to the files.
        expression = Expression(expression.text, condition=False)
        expression.quantities = wanted
        bindings = quantities.bind([expression], sample)
        columns = _read_quantities(data, replace(data.encoder, bindings=bindings), sources)
        coordinates = []
        for (name, bound), column in zip(bindings.items(), columns, strict=True):
            period = DEGREES if bound["kind"] == "dihedral" else sample.periods.get(name)
            coordinates.append(Coordinate(name, column.take, period, _UNITS.get(bound["kind"])))
        return coordinates


def principal_axes(frames: Frames, standardise: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a sample of the features, and the matrix that projects on its components."""
    sample = frames.features[sample_rows(len(frames), rows_that_fit(frames, 3000))]
    mean, spread = sample.mean(0, dtype=np.float64), sample.std(0, dtype=np.float64)
    scale = np.where(spread > 0, spread, 1.0) if standardise else np.ones(len(mean))
    centred = (sample - mean) / scale
    # Subspace iteration, since there may be thousands of features.
    axes = np.random.default_rng(0).standard_normal((len(mean), 3 * _MOST_COMPONENTS))
    for _ in range(4):
        axes = np.linalg.qr(centred.T @ (centred @ axes))[0]
    axes = axes @ np.linalg.svd(centred @ axes, full_matrices=False)[2][:_MOST_COMPONENTS].T
    return mean, axes / scale[:, None]


def _descriptions(data: PairDataModule) -> list[dict[str, Any]]:
    if (encoder := getattr(data, "encoder", None)) is not None:
        return encoder.feature_descriptions
    names = data.frames.feature_names or [f"x{i}" for i in range(data.frames.features.shape[1])]
    return [{"name": name, "kind": "column"} for name in names]


def _read_quantities(data: TrajectoryDataModule, encoder: Encoder, sources: list) -> np.ndarray:
    """Quantities × rows of ``data.frames``, for each of the encoder's bindings."""
    kept = []
    for index, source in enumerate(sources):
        parts = [
            np.array([quantities.measure(bound, chunk) for bound in encoder.bindings.values()])
            for chunk in encoder.read(source.data, source.label)
        ]
        kept.append(np.concatenate(parts, axis=1, dtype=np.float32)[:, data.kept_frames(index)])
    result = np.concatenate(kept, axis=1)
    for name, column in zip(encoder.bindings, result, strict=True):
        if not np.isfinite(column).all():
            file, frame = data.locate(int(np.isfinite(column).argmin()))
            raise InputError(f"{file}, frame {frame}: the coordinate {name} is not a number")
    return result


def _split(text: str) -> list[str]:
    """At the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token == "(") - (token == ")")
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _bare(text: str) -> str:
    return re.sub(r"""[\s`'"]""", "", text)
