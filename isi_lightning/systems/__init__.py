"""Diffusions whose committor, first passage times and spectrum are known exactly."""

from isi_lightning.systems.circulating import CirculatingWells
from isi_lightning.systems.hidden import HiddenWells
from isi_lightning.systems.muller_brown import MullerBrown
from isi_lightning.systems.shapes import Ellipse
from isi_lightning.systems.system import ModelSystem

__all__ = ["CirculatingWells", "Ellipse", "HiddenWells", "ModelSystem", "MullerBrown"]
