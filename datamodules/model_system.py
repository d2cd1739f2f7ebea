"""The DataModule that simulates its own data, and knows the exact answer."""

from functools import cached_property
from typing import Any

from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.trajectories import TrajectoryDataModule
from isi_lightning.references import Reference
from isi_lightning.systems import ModelSystem


class ModelSystemDataModule(PairDataModule):
    """Short paths of a model system, read as a user's array of them would be.

    Args:
        system: the diffusion to simulate.
        n_paths: the number of paths.
        steps: integration steps in a path; by default the system's own choice.
        n_frames: equally spaced frames saved from a path, the start included.
        lag: in frames; by default the system's own choice.
        stop: the states in which a path stays: A and B for a committor, B for an MFPT, and none
            for a spectrum or a rate.
        seed: for the simulation. Every rank makes the same paths.
        held_out: the share of the paths kept for validation.
    """

    def __init__(
        self,
        system: ModelSystem,
        n_paths: int = 50_000,
        steps: int | None = None,
        n_frames: int = 5,
        lag: int | None = None,
        stop: tuple[str, ...] = ("A", "B"),
        seed: int = 0,
        held_out: float = 0.15,
    ) -> None:
        super().__init__(held_out=held_out)
        self.system, self.n_paths, self.n_frames = system, n_paths, n_frames
        self.steps = system.steps if steps is None else steps
        self.lag = system.lag if lag is None else lag
        self.stop, self.seed = tuple(stop), seed
        self.dt = system.frame_time(self.steps, n_frames)

    def prepare_data(self) -> None:
        self.paths.prepare_data()

    def load(self) -> None:
        self.paths.load()
        self.frames, self.lag_frames = self.paths.frames, self.paths.lag_frames

    def encoding(self) -> dict[str, Any]:
        return self.paths.encoding()

    def match_features(self, encoding: dict[str, Any]) -> None:
        self.paths.match_features(encoding)

    def identity(self) -> dict[str, Any]:
        """Settings, not a hash of the paths, whose last digits vary between processors."""
        system = self.system
        own = ("n_paths", "steps", "n_frames", "lag", "seed", "held_out")
        return {
            **system.identity(),
            **{name: getattr(self, name) for name in own},
            **{f"state {name}": text for name, text in system.state_expressions.items()},
            "stop": ",".join(sorted(self.stop)),
            "dt": self.dt,
        }

    def reference(self) -> Reference:
        return self.system.reference()

    def describe(self) -> str:
        """What was simulated."""
        stopped = f"stopped in {' and '.join(self.stop)}" if self.stop else "not stopped"
        system = f"{type(self.system).__name__} at beta = {self.system.beta:g}"
        return f"System:    {system}; paths {stopped}; seed {self.seed}\n{self.paths.describe()}"

    @cached_property
    def paths(self) -> TrajectoryDataModule:
        """The simulated array, as a user's own would be read."""
        return TrajectoryDataModule(
            self.system.simulate(self.n_paths, self.steps, self.n_frames, self.stop, self.seed),
            lag=self.lag,
            dt=self.dt,
            states=dict(self.system.state_expressions),
            columns=list(self.system.feature_columns),
            held_out=self.held_out,
        )
