"""The mathematics of the metrics, on float64 tensors."""

import math

import torch
from torch import Tensor

LOGIT_EPS = math.exp(-20)


def logit(q: Tensor, eps: float = LOGIT_EPS) -> Tensor:
    """log((ε + q) / (1 + ε − q)), which is finite at 0 and 1. Values beyond them are clipped."""
    q = q.clamp(0, 1)
    return torch.log(eps + q) - torch.log(eps + (1 - q))


def squared_error_sums(prediction: Tensor, target: Tensor) -> Tensor:
    """Σ (prediction − target)², Σ target², and the number of points."""
    terms = torch.stack([(prediction - target) ** 2, target**2, torch.ones_like(target)])
    return terms.sum(dim=1)


def subspace_distance(gram: Tensor) -> Tensor:
    """‖(I − P_U) P_V‖_F, from the Gram matrix of the 2k columns [U V].

    It is 0 for equal spans and √k for orthogonal ones. Dependent columns span less.
    """
    if not torch.isfinite(gram).all() or not gram.any():
        return gram.new_tensor(math.nan)
    k = len(gram) // 2
    norms = gram.diagonal().sqrt()
    norms = torch.where(norms > 0, norms, 1.0)
    gram = gram / torch.outer(norms, norms)
    u, v = _orthonormaliser(gram[:k, :k]), _orthonormaliser(gram[k:, k:])
    cosines = u.T @ gram[:k, k:] @ v
    return (v.shape[1] - cosines.square().sum()).clamp(min=0).sqrt()


def _orthonormaliser(gram: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(gram)
    independent = values > 1e-12
    return vectors[:, independent] / values[independent].sqrt()


def bin_sums(
    prediction: Tensor, observed: Tensor, finished: Tensor, n_bins: int, maximum: float
) -> Tensor:
    """4 × bins: the count, and the sums of the three arguments, in equal bins of the prediction.

    Predictions outside [0, maximum] go to the end bins. A NaN makes the first bin's sum NaN.
    """
    bins = (prediction * (n_bins / maximum)).nan_to_num(0).clamp(0, n_bins - 1).long()
    terms = torch.stack([torch.ones_like(prediction), prediction, observed, finished])
    return terms.new_zeros(4, n_bins).index_add_(1, bins, terms)


def calibration_curve(sums: Tensor, maximum: float) -> dict[str, Tensor]:
    """What :func:`bin_sums` says of each bin that holds a finished observation."""
    count, predicted, observed, finished = sums
    edges = torch.arange(len(count)).to(sums) * (maximum / len(count))
    curve = {
        "left_edge": edges,
        "mean_prediction": predicted / count,
        "observed": observed / finished,
        "count": count,
    }
    return {name: values[finished > 0] for name, values in curve.items()}


def binned_errors(sums: Tensor, maximum: float) -> dict[str, Tensor]:
    """The RMS over bins of the observed value less the left edge, and less the mean prediction."""
    if not torch.isfinite(sums).all():
        sums = torch.zeros_like(sums)  # No bin is left, so both errors are NaN.
    curve = calibration_curve(sums, maximum)
    return {
        name: (curve["observed"] - curve[name]).square().mean().sqrt()
        for name in ("left_edge", "mean_prediction")
    }
