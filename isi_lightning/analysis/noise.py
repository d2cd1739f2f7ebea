"""The statistical error of an average over frames that are correlated within blocks."""

import numpy as np


def ratio_error(top: np.ndarray, bottom: np.ndarray, blocks: np.ndarray) -> tuple[float, int]:
    """The standard error of Σ top / Σ bottom, and the number of blocks that carry it."""
    labels = np.unique(blocks, return_inverse=True)[1]
    tops, bottoms = np.bincount(labels, top), np.bincount(labels, bottom)
    count = np.count_nonzero(bottoms)
    if count < 2:
        return np.nan, int(count)
    scatter = ((tops - bottoms * tops.sum() / bottoms.sum()) ** 2).sum() * count / (count - 1)
    return float(np.sqrt(scatter) / abs(bottoms.sum())), int(count)
