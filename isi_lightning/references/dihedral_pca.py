"""Dihedral principal components: the usual two-dimensional picture of a peptide."""

import numpy as np

from isi_lightning.errors import InputError


def dihedral_pca(
    features: np.ndarray, n_components: int = 2, at: np.ndarray | None = None
) -> np.ndarray:
    """Project sines and cosines of dihedrals (frames × features) on their principal axes.

    With ``at``, those frames are projected on the axes of ``features`` instead.
    """
    if features.ndim != 2 or not 1 <= n_components <= min(features.shape):
        raise InputError(f"cannot take {n_components} components of shape {features.shape}")
    mean = features.mean(axis=0, dtype=np.float64)
    centred = features - mean
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :n_components]
    # An axis has no sign of its own; fixing one keeps pictures from flipping.
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(n_components)])
    return (centred if at is None else at - mean) @ axes
