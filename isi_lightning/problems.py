"""What is solved. A problem's attributes are stored in the run, so they must be JSON."""

import math

import torch
from torch import Tensor

from isi_lightning.errors import InputError
from isi_lightning.links import Exponential, Identity, Link, Sigmoid

States = dict[str, Tensor]


class Problem:
    """The base class of problems. For one of your own, derive from :class:`Prediction`.

    Attributes:
        name: what the summary calls the problem.
        link: the link that is used unless the module is given another.
    """

    name = "problem"
    link: Link = Identity()

    @property
    def entered_states(self) -> tuple[str, ...]:
        """States that the data must have, and that some path must enter."""
        return ()

    @property
    def left_states(self) -> tuple[str, ...]:
        """States that, if the data have them, some path must leave."""
        return ()


class Spectrum(Problem):
    """The dominant eigenvalues and eigenfunctions of the transition operator."""

    name = "spectrum"


class Prediction(Problem):
    """u(x) = E[Ψ(X at T) + ∫₀ᵀ Γ(X) dt], where T is the first time outside the domain.

    A subclass overrides any of the three methods. Each takes the features (frames × features,
    unscaled) and a boolean per frame for each named state, and gives one value per frame.

    Attributes:
        discount: a rate per unit time at which later rewards and Ψ lose their worth.
        bounds: the range that u must lie in.
        source: the state over which the summary averages u; without it, the whole domain.
        mean_name: the summary's name for that average.
    """

    name = "prediction"
    discount: float = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)
    source: str | None = None
    mean_name: str | None = "mean"

    def domain(self, features: Tensor, states: States) -> Tensor:
        """Where paths go on. By default, outside every state."""
        inside = features.new_ones(len(features), dtype=torch.bool)
        for mask in states.values():
            inside = inside & ~mask
        return inside

    def boundary(self, features: Tensor, states: States) -> Tensor:
        """Ψ, the value outside the domain."""
        return features.new_zeros(len(features))

    def reward(self, features: Tensor, states: States) -> Tensor:
        """Γ, per unit time."""
        return features.new_zeros(len(features))


class _BetweenStates(Problem):
    def __init__(self, a: str = "A", b: str = "B") -> None:
        if a == b:
            raise InputError(f"the two states must differ, and both are {a}")
        self.a, self.b = a, b

    @property
    def entered_states(self) -> tuple[str, ...]:
        return self.a, self.b


class Committor(_BetweenStates, Prediction):
    """The chance of reaching state ``b`` before state ``a``."""

    name = "committor"
    link = Sigmoid()
    bounds = (0.0, 1.0)
    mean_name = None

    def domain(self, features: Tensor, states: States) -> Tensor:
        return ~(states[self.a] | states[self.b])

    def boundary(self, features: Tensor, states: States) -> Tensor:
        return states[self.b]


class MFPT(Prediction):
    """The mean first passage time to ``target``. The summary gives its mean over ``source``."""

    name = "mfpt"
    bounds = (0.0, math.inf)
    mean_name = "mfpt"

    def __init__(self, target: str = "B", source: str | None = "A") -> None:
        self.target, self.source = target, None if source == target else source

    @property
    def entered_states(self) -> tuple[str, ...]:
        return (self.target,)

    @property
    def left_states(self) -> tuple[str, ...]:
        return (self.source,) if self.source else ()

    def domain(self, features: Tensor, states: States) -> Tensor:
        return ~states[self.target]

    def reward(self, features: Tensor, states: States) -> Tensor:
        return features.new_ones(len(features))


class Stationary(Problem):
    """The weights that turn the sampled distribution into the stationary one. Their mean is 1."""

    name = "stationary"
    link = Exponential()


class BackwardCommittor(Committor):
    """The chance that the stationary process was last in ``a`` rather than ``b``."""

    name = "backward_committor"

    @property
    def left_states(self) -> tuple[str, ...]:
        return self.a, self.b

    def boundary(self, features: Tensor, states: States) -> Tensor:
        return states[self.a]


class Rate(_BetweenStates):
    """Transitions from ``a`` to ``b`` per unit time spent having last visited ``a``."""

    name = "rate"

    @property
    def left_states(self) -> tuple[str, ...]:
        return self.a, self.b


def parts_of(problem: Problem) -> list[Problem]:
    """The problems to solve for this one, in order."""
    if isinstance(problem, Rate):
        states = problem.a, problem.b
        return [Committor(*states), Stationary(), BackwardCommittor(*states)]
    return [Stationary(), problem] if isinstance(problem, BackwardCommittor) else [problem]
