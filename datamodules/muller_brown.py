"""The paper's Müller–Brown data sets."""

from isi_lightning.datamodules.model_system import ModelSystemDataModule
from isi_lightning.systems import MullerBrown


class MullerBrownDataModule(ModelSystemDataModule):
    """Short paths on a Müller–Brown potential, with the grid solution to score against.

    Args:
        beta: the inverse temperature.
        deep: use the potential with a deep intermediate.
        n_paths: the number of paths.
        steps: integration steps of 0.001 in a path.
        n_frames: equally spaced frames saved from a path, the start included.
        lag: in frames.
        stop: the states in which a path stays: A and B for a committor, B for an MFPT, and none
            for a spectrum or a rate.
        seed: for the simulation.
        held_out: the share of the paths kept for validation.
        b_coefficient: c in B = {(x0 − 0.6)² + c·(x1 − 0.02)² < 0.2}.
    """

    def __init__(
        self,
        beta: float = 2.0,
        deep: bool = False,
        n_paths: int = 50_000,
        steps: int = 100,
        n_frames: int = 5,
        lag: int = 2,
        stop: tuple[str, ...] = ("A", "B"),
        seed: int = 0,
        held_out: float = 0.15,
        b_coefficient: float = 0.5,
    ) -> None:
        system = MullerBrown(beta, deep, b_coefficient)
        super().__init__(system, n_paths, steps, n_frames, lag, stop, seed, held_out)
