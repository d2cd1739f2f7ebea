"""The inner iterations' loss, and the parameters that it trains."""

import torch
from torch import Tensor, nn

from isi_lightning.links import Link
from isi_lightning.settings import Inner


class InnerLoss(nn.Module):
    """Fits U·K to the targets. K's first column stays (1, 0, …), since that step is affine.

    Attributes:
        triangle: K, of which the upper triangle is used.
        nu: the ascent variables ν of the norm penalty.
    """

    def __init__(self, width: int, inner: Inner) -> None:
        super().__init__()
        self.inner = inner
        self.triangle = nn.Parameter(torch.eye(width))
        self.nu = nn.Parameter(torch.zeros(width))

    def forward(
        self, outputs: Tensor, mass: Tensor, target: Tensor, link: Link | None, first: int
    ) -> Tensor:
        """The loss on a batch.

        Args:
            outputs, mass, target: rows of the network's outputs, and of ``Examples``.
            link: the first function's; ``None`` if that function is the constant.
            first: 1 if the first function must not be mixed into the others, else 0.
        """
        n, k = target.shape
        z, others = outputs[:, 0], outputs[:, 1:k]
        loss = 0 if link is None else mass[:, 0] @ link.antiderivative(z) - target[:, 0] @ z
        if k == 1:
            return torch.as_tensor(loss) / n

        triangle = self.triangle[:k, :k].triu()
        mixed = others @ triangle[1:, 1:]
        if not first:
            mixed = mixed + triangle[0, 1:] * (1 if link is None else z[:, None])
        loss = (loss + (mixed * (mass[:, 1:] / 2 * mixed - target[:, 1:])).sum()) / n
        loss = loss + self.inner.k_penalty * triangle.triu(1).square().sum()
        nu = _Ascend.apply(self.nu[1:k])
        excess = others.square().mean(dim=0) - 1
        # While ν is negative the penalty rewards growth, and a fast mode can outrun ν's ascent.
        runaway = (excess - 3).relu()
        return loss + self.inner.norm_penalty * (nu @ (2 * excess - nu) + runaway @ runaway)

    def everything_touched(self) -> Tensor:
        """0, as a function of K and ν. DDP waits for a gradient from every parameter."""
        return 0 * (self.triangle.sum() + self.nu.sum())


class _Ascend(torch.autograd.Function):
    """The identity with its gradient reversed, so that one optimiser descends and ascends."""

    @staticmethod
    def forward(ctx: object, values: Tensor) -> Tensor:
        return values.view_as(values)

    @staticmethod
    def backward(ctx: object, gradient: Tensor) -> Tensor:
        return -gradient
