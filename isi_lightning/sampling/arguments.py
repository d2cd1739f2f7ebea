"""What ``sample`` checks before any simulation."""

from typing import Any

import numpy as np

from isi_lightning.datamodules.ingest.sources import array_fingerprint
from isi_lightning.datamodules.readers.units import parse_time
from isi_lightning.errors import InputError
from isi_lightning.sampling.engine import Engine
from isi_lightning.sampling.observer import Observer
from isi_lightning.sampling.tree import OUTSIDE, A
from isi_lightning.storage import plugins


def times(engine: Engine, budget: float | str) -> tuple[float, float, str]:
    """The time between frames, the budget, and their unit."""
    if not isinstance(engine, Engine):
        raise InputError(f"the engine must be an instance of isi_lightning.Engine, not {engine!r}")
    if type(engine).advance is Engine.advance or not hasattr(engine, "dt"):
        raise InputError(f"{type(engine).__name__} must define dt and advance")
    (dt, is_physical), (total, has_unit) = parse_time(engine.dt, "dt"), parse_time(budget, "budget")
    if has_unit != is_physical:
        cure = "with a unit, such as 50ns" if is_physical else "as a plain number"
        raise InputError(f"the engine's dt is {engine.dt}, so give the budget {cure}, not {budget}")
    if total / dt > 1e12:
        raise InputError(f"the budget {budget} is over 10¹² frames of {engine.dt}")
    return dt, total, "ps" if is_physical else "model"


def check_starts(observer: Observer, frames: np.ndarray) -> None:
    states = observer.states(frames)
    if (outside := np.flatnonzero(states == OUTSIDE)).size:
        measured = observer.quantities(frames[outside[:1]])
        values = "".join(f"; {name} is {value:.4g}" for name, value in measured.items())
        raise InputError(f"start {outside[0] + 1} of {len(states)} lies in neither A nor B{values}")
    if A not in states:
        raise InputError("no start lies in A")


def identity(observer: Observer, frames: np.ndarray, seed: int) -> dict[str, Any]:
    encoder = observer.encoder
    return {
        **observer.engine.identity(),
        **{f"state {name}": encoder.states.get(name, "a function") for name in "AB"},
        "features": f"{encoder.n_features} of {plugins.class_path(type(encoder.featuriser))}",
        "names": array_fingerprint(np.array(encoder.feature_names)),
        "starts": len(frames),
        "seed": int(seed),
    }
