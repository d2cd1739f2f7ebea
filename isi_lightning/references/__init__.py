"""Independent answers to score against: the grid, Markov state models, direct counting."""

from isi_lightning.references.reference import Reference

__all__ = ["Reference"]
