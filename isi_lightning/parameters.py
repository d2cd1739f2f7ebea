"""What the inner loop does to the parameters besides following the gradient."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from isi_lightning.inputs import Inputs


class RunningMean:
    """The mean of some tensors over the moments at which :meth:`add` was called."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._tensors, self._count = list(tensors), 0
        self.values = [tensor.clone() for tensor in tensors]

    def add(self) -> None:
        self._count += 1
        torch._foreach_lerp_(self.values, self._tensors, 1 / self._count)


def average_over_ranks(tensors: Sequence[Tensor], mean: Callable[[Tensor], Tensor]) -> None:
    """In place, and in one message. ``mean`` is the strategy's."""
    pieces = mean(torch.cat([tensor.ravel() for tensor in tensors]))
    for tensor, piece in zip(tensors, pieces.split([t.numel() for t in tensors]), strict=True):
        tensor.copy_(piece.view_as(tensor))


def feature_weights(network: nn.Module, inputs: Inputs) -> Tensor | None:
    """The first layer's weights on the features, without those on the slow coordinates.

    ``None`` if there are no slow coordinates, or the network does not begin with a linear layer.
    """
    first = next((layer for layer in network.modules() if [*layer.parameters(False)]), None)
    if inputs.with_slow and isinstance(first, nn.Linear) and first.in_features == inputs.size:
        return first.weight.detach()[:, : inputs.n_features]
    return None
