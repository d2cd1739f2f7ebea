"""Link functions u = ζ(z). Each implies the loss V(z) − z·target, where V′ = ζ."""

import math

import torch
from torch import Tensor
from torch.nn import functional

# Below this slope of the link, a Galerkin correction acts on z rather than on u.
_FLAT = 0.02
_LARGEST_SHIFT = 2.0


class Link:
    """The base class of links. A subclass gives ζ, its antiderivative and its inverse.

    Attributes:
        bounds: the range of ζ. A function with no upper bound is learned in units of its own size.
    """

    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __call__(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def antiderivative(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def inverse(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def slope(self, z: Tensor) -> Tensor:
        return (self(z + 1e-3) - self(z - 1e-3)) / 2e-3

    def emphasis(self, u: Tensor) -> Tensor:
        """A weight for the loss where the function is near u, if tail weights are on."""
        return torch.ones_like(u)

    def taper(self, z: Tensor) -> Tensor:
        """The factor on a Galerkin correction, which falls to 0 where ζ flattens out."""
        return (self.slope(z) / _FLAT).clamp(max=1)

    def shift(self, z: Tensor, correction: Tensor) -> Tensor:
        """The z′ with ζ(z′) ≈ ζ(z) + taper · correction. It cannot leave the range."""
        step = correction / self.slope(z).clamp(min=_FLAT)
        return z + step.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)


class Identity(Link):
    """No link: the L² loss."""

    def __call__(self, z: Tensor) -> Tensor:
        return z

    def antiderivative(self, z: Tensor) -> Tensor:
        return z.square() / 2

    def inverse(self, u: Tensor) -> Tensor:
        return u

    def slope(self, z: Tensor) -> Tensor:
        return torch.ones_like(z)

    def shift(self, z: Tensor, correction: Tensor) -> Tensor:
        return z + correction


class Sigmoid(Link):
    """For probabilities: the softplus loss."""

    bounds = (0.0, 1.0)

    def __call__(self, z: Tensor) -> Tensor:
        return z.sigmoid()

    def antiderivative(self, z: Tensor) -> Tensor:
        return functional.softplus(z)

    def inverse(self, u: Tensor) -> Tensor:
        return u.logit(eps=1e-12)

    def slope(self, z: Tensor) -> Tensor:
        return z.sigmoid() * (-z).sigmoid()

    def emphasis(self, u: Tensor) -> Tensor:
        # The gradient in z is proportional to u(1 − u), so tails would be left to extrapolation.
        # Dividing all of that out lets single rare jumps dominate; about its square root does not.
        return 4 * (4 * (u * (1 - u)).clamp(min=0) + 4e-6) ** -0.45


class Exponential(Link):
    """For positive functions that span decades, such as stationary weights."""

    bounds = (0.0, math.inf)
    # Past this, ζ is flat, so one wild step cannot overflow the loss.
    _CEILING = 12.0

    def __call__(self, z: Tensor) -> Tensor:
        return z.clamp(max=self._CEILING).exp()

    def antiderivative(self, z: Tensor) -> Tensor:
        return self(z) * (1 + (z - self._CEILING).relu())

    def inverse(self, u: Tensor) -> Tensor:
        return u.clamp(min=1e-30).log()

    def emphasis(self, u: Tensor) -> Tensor:
        return (u.clamp(min=0) + 1e-4) ** -0.5

    def taper(self, z: Tensor) -> Tensor:
        return self(z)

    def shift(self, z: Tensor, correction: Tensor) -> Tensor:
        return z + (1 + correction).clamp(min=0.02).log()
