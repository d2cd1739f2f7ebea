"""Thin holders of additive state. ``update`` takes tensors or arrays, the prediction first."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric

from isi_lightning.errors import InputError
from isi_lightning.metrics import functional

Values = Tensor | np.ndarray


class _SumMetric(Metric):
    """One float64 tensor of sums. A result is NaN while there is nothing to score."""

    full_state_update = False
    higher_is_better = False
    is_differentiable = False
    sums: Tensor

    def __init__(self, shape: tuple[int, ...], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("sums", torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")

    def _apply(self, fn: Callable, exclude_state: Sequence[str] = "") -> torch.nn.Module:
        # torchmetrics guards against half() and float(), but not against to(dtype), which
        # Lightning's precision plugins call.
        return super()._apply(lambda state: state.to(fn(state).device), exclude_state)

    def _columns(self, *arrays: Values, width: int = 1) -> list[Tensor]:
        """Float64 copies on this device, points × width; flat if the width is 1."""
        tensors = [
            (a.detach() if isinstance(a, Tensor) else torch.from_numpy(np.array(a))).to(self.sums)
            for a in arrays
        ]
        shapes = [tuple(t.shape) for t in tensors]
        rows = [t.reshape(-1, 1) if t.ndim < 2 else t for t in tensors]
        if any(t.shape != (len(rows[0]), width) for t in rows):
            raise InputError(
                f"{type(self).__name__} needs {width} value(s) for each of the same points in "
                f"every argument, and got the shapes {shapes}"
            )
        return [t.squeeze(1) for t in rows]


class RMSE(_SumMetric):
    """The root mean square error."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__((3,), **kwargs)

    def update(self, prediction: Values, target: Values) -> None:
        self.sums += functional.squared_error_sums(*self._columns(prediction, target))

    def compute(self) -> Tensor:
        error, _, count = self.sums
        return (error / count).sqrt()


class RelativeRMSE(RMSE):
    """The root mean square error over the root mean square of the target."""

    def compute(self) -> Tensor:
        error, size, _ = self.sums
        return (error / size).sqrt()


class LogitRMSE(RMSE):
    """The RMSE of log((ε + q) / (1 + ε − q)), which weighs a committor's tails."""

    def __init__(self, eps: float = functional.LOGIT_EPS, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.eps = eps

    def update(self, prediction: Values, target: Values) -> None:
        super().update(*(functional.logit(q, self.eps) for q in self._columns(prediction, target)))


class BrierScore(RMSE):
    """The mean of (q − outcome)². The outcome is 1 for B, 0 for A, and NaN if it was not seen."""

    def update(self, prediction: Values, target: Values) -> None:
        q, outcome = self._columns(prediction, target)
        seen = ~outcome.isnan()
        super().update(q[seen], outcome[seen])

    def compute(self) -> Tensor:
        error, _, count = self.sums
        return error / count


class SubspaceDistance(_SumMetric):
    """‖(I − P_prediction) P_target‖_F between the spans of two sets of ``k`` functions."""

    def __init__(self, k: int, **kwargs: Any) -> None:
        if k < 1:
            raise InputError(f"k must be at least 1, not {k}")
        super().__init__((2 * k, 2 * k), **kwargs)
        self.k = k

    def update(self, prediction: Values, target: Values) -> None:
        both = torch.column_stack(self._columns(prediction, target, width=self.k))
        self.sums += both.T @ both

    def compute(self) -> Tensor:
        return functional.subspace_distance(self.sums)


class _BinnedError(_SumMetric):
    def __init__(self, maximum: float, n_bins: int, **kwargs: Any) -> None:
        if n_bins < 1 or not 0 < maximum < math.inf:
            raise InputError(f"cannot make {n_bins} bins between 0 and {maximum}")
        super().__init__((4, n_bins), **kwargs)
        self.maximum, self.n_bins = maximum, n_bins

    def _add(self, prediction: Tensor, observed: Tensor, finished: Tensor) -> None:
        self.sums += functional.bin_sums(prediction, observed, finished, self.n_bins, self.maximum)

    def compute(self) -> dict[str, Tensor]:
        """The RMS error over bins, against each ``"left_edge"`` and each ``"mean_prediction"``."""
        return functional.binned_errors(self.sums, self.maximum)

    def curve(self) -> dict[str, Tensor]:
        """This rank's ``left_edge``, ``mean_prediction``, ``observed`` and ``count``, per bin."""
        return functional.calibration_curve(self.sums, self.maximum)


class BinnedCommittorError(_BinnedError):
    """The share of frames that reach B first, in bins of the predicted committor.

    The target is 1 for B, 0 for A, and NaN if the outcome was not seen. Empty bins are skipped.
    """

    def __init__(self, n_bins: int = 20, **kwargs: Any) -> None:
        super().__init__(1.0, n_bins, **kwargs)

    def update(self, prediction: Values, target: Values) -> None:
        q, outcome = self._columns(prediction, target)
        seen = ~outcome.isnan()
        self._add(q[seen], outcome[seen], torch.ones_like(q[seen]))


class BinnedMFPTError(_BinnedError):
    """The mean wait, in bins of the predicted MFPT between 0 and ``maximum``.

    A bin's mean is all the time waited over the number of waits that ended, which allows for
    censoring exactly when waits are exponential. Bins in which no wait ended are skipped.
    """

    def __init__(self, maximum: float, n_bins: int = 19, **kwargs: Any) -> None:
        super().__init__(maximum, n_bins, **kwargs)

    def update(self, prediction: Values, target: Values, censored: Values | None = None) -> None:
        """``censored`` marks the waits that the end of a run cut off."""
        if censored is None:
            censored = np.zeros(len(target))
        predicted, waited, cut_off = self._columns(prediction, target, censored)
        self._add(predicted, waited, 1 - cut_off)
