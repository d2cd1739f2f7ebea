"""Taking a run elsewhere: TorchScript, a PLUMED input, and the transition states."""

from isi_lightning.export.plumed import plumed_input
from isi_lightning.export.torchscript import Exported, export_torchscript
from isi_lightning.export.transition_states import find_transition_states

__all__ = ["Exported", "export_torchscript", "find_transition_states", "plumed_input"]
