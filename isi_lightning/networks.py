"""Networks. Their size depends on the data, so a plugin describes one and builds it later."""

from itertools import pairwise

from torch import nn

from isi_lightning.errors import InputError

_ACTIVATIONS = {
    "silu": nn.SiLU,
    "relu": nn.ReLU,
    "celu": nn.CELU,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
}


class Network:
    """The base class of networks. Attributes are stored in the run, so they must be JSON."""

    def build(self, n_inputs: int, n_outputs: int) -> nn.Module:
        """A new module. Its inputs are the standardised features, then any slow coordinates."""
        raise NotImplementedError


class MLP(Network):
    """A fully connected network.

    Args:
        width: units in a hidden layer.
        depth: hidden layers.
        activation: ``silu``, ``relu``, ``celu``, ``tanh`` or ``sigmoid``.
        output_activation: one of those, or none.
    """

    def __init__(
        self,
        width: int = 48,
        depth: int = 3,
        activation: str = "silu",
        output_activation: str | None = None,
    ) -> None:
        for name in filter(None, (activation, output_activation)):
            if name not in _ACTIVATIONS:
                raise InputError(f"the activation {name!r} is not one of {', '.join(_ACTIVATIONS)}")
        if width < 1 or depth < 0:
            raise InputError(f"a network cannot have {depth} hidden layers of {width} units")
        self.width, self.depth = width, depth
        self.activation, self.output_activation = activation, output_activation

    def build(self, n_inputs: int, n_outputs: int) -> nn.Module:
        sizes = [n_inputs, *[self.width] * self.depth]
        layers: list[nn.Module] = []
        for size, next_size in pairwise(sizes):
            layers += [nn.Linear(size, next_size), _ACTIVATIONS[self.activation]()]
        layers.append(nn.Linear(sizes[-1], n_outputs))
        if self.output_activation:
            layers.append(_ACTIVATIONS[self.output_activation]())
        return nn.Sequential(*layers)
