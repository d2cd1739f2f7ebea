"""k-means cells in the slow linear coordinates and, once there are some, the learned functions."""

import torch
from torch import Tensor, nn

from isi_lightning.solution import Solution, in_chunks

MAX_CELLS = 400
_POINTS_PER_CELL = 25
_LLOYD_STEPS = 5


class Cells(nn.Module):
    """A partition of feature space. It is drawn and read through one frozen solution."""

    centres: Tensor
    gains: Tensor

    def __init__(self, n_slow: int, n_functions: int) -> None:
        super().__init__()
        self.register_buffer("centres", torch.zeros(MAX_CELLS, n_slow + n_functions))
        self.register_buffer("gains", torch.zeros(n_functions))
        self.set_extra_state({"count": 1, "learned": False})

    def draw(self, frozen: Solution, features: Tensor, learned: slice | None) -> None:
        """Cluster these frames, using the outputs in ``learned`` as coordinates too."""
        self.gains.zero_()
        self.learned = learned is not None
        if learned is not None:
            spread = frozen.outputs(features)[:, learned].std(dim=0, correction=0)
            self.gains[learned] = torch.where(spread > 1e-6, 1 / spread, 0).to(self.gains)
        points = self._coordinates(frozen, features)
        centres = _k_means(points, min(MAX_CELLS, max(8, len(points) // _POINTS_PER_CELL)))
        self.centres.zero_()
        self.centres[: len(centres)] = centres
        self.set_extra_state({"count": len(centres), "learned": self.learned})

    def assign(self, frozen: Solution, features: Tensor) -> Tensor:
        return _nearest(self._coordinates(frozen, features), self.centres[: self.count])

    def get_extra_state(self) -> dict:
        return {"count": self.count, "learned": self.learned}

    def set_extra_state(self, state: dict) -> None:
        self.count, self.learned, self.version = state["count"], state["learned"], object()

    def _coordinates(self, frozen: Solution, features: Tensor) -> Tensor:
        slow = in_chunks(frozen.inputs.slow, features)
        if not self.learned:
            return nn.functional.pad(slow, (0, len(self.gains)))
        return torch.cat([slow, frozen.outputs(features).to(slow) * self.gains], dim=1)


def _k_means(points: Tensor, most: int) -> Tensor:
    """Lloyd's steps from a k-means++ start. scikit-learn's import alone would take longer."""
    pool = points[:4096]
    chosen, gaps = [pool[0]], (pool - pool[0]).square().sum(dim=1)
    for luck in torch.rand(most - 1).tolist():
        ladder = gaps.cumsum(0)
        if ladder[-1] <= 1e-8:  # discrete data: every point is a centre already
            break
        pick = torch.searchsorted(ladder, luck * ladder[-1]).clamp(max=len(pool) - 1)
        chosen.append(pool[pick])
        gaps = torch.minimum(gaps, (pool - chosen[-1]).square().sum(dim=1))
    centres = torch.stack(chosen)
    for _ in range(_LLOYD_STEPS):
        labels = _nearest(points, centres)
        sizes = labels.bincount(minlength=len(centres))[:, None]
        sums = torch.zeros_like(centres).index_add_(0, labels, points)
        centres = torch.where(sizes > 0, sums / sizes.clamp(min=1), centres)
    return centres


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    offsets = centres.square().sum(dim=1) / 2

    def labels(rows: Tensor) -> Tensor:
        distances = torch.addmm(offsets, rows, centres.T, alpha=-1)
        if distances.is_cpu:  # NumPy's argmin is several times faster
            return torch.from_numpy(distances.numpy().argmin(axis=1))
        return distances.argmin(dim=1)

    return in_chunks(labels, points)
