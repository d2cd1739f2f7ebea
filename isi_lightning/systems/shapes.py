"""Quadratic forms in the plane, as states and as the bumps of a potential."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ellipse:
    """The points with a·u² + b·u·v + c·v² < level, where (u, v) is the offset from the centre."""

    centre: tuple[float, float]
    level: float
    form: tuple[float, float, float] = (1.0, 0.0, 1.0)

    def contains(self, x: np.ndarray) -> np.ndarray:
        u, v = x[..., 0] - self.centre[0], x[..., 1] - self.centre[1]
        a, b, c = self.form
        return (a * u + b * v) * u + c * v * v < self.level

    def expression(self, names: tuple[str, ...]) -> str:
        """The same set, as a state expression over two named columns."""
        u, v = (f"({name}{-at:+})" for name, at in zip(names, self.centre, strict=True))
        terms = [
            term if factor == 1 else f"{factor}*{term}"
            for factor, term in zip(self.form, (f"{u}**2", f"{u}*{v}", f"{v}**2"), strict=True)
            if factor
        ]
        return f"{' + '.join(terms).replace('+ -', '- ')} < {self.level}"


@dataclass(frozen=True)
class Bump:
    """height · exp(a·u² + b·u·v + c·v²), where (u, v) is the offset from the centre."""

    height: float
    centre: tuple[float, float]
    form: tuple[float, float, float]


def bump_potential(bumps: tuple[Bump, ...], x: np.ndarray) -> np.ndarray:
    total = np.zeros_like(x[..., 0])
    for bump in bumps:
        u, v = x[..., 0] - bump.centre[0], x[..., 1] - bump.centre[1]
        a, b, c = bump.form
        total += bump.height * np.exp(a * u * u + b * u * v + c * v * v)
    return total


def bump_gradient(bumps: tuple[Bump, ...], x: np.ndarray) -> np.ndarray:
    """The gradient of :func:`bump_potential`. Simulation spends its time here: work in place."""
    total = np.zeros_like(x)
    for bump in bumps:
        u, v = x[..., 0] - bump.centre[0], x[..., 1] - bump.centre[1]
        a, b, c = bump.form
        half_du, half_dv = a * u, c * v
        if b:
            half_du += b / 2 * v
            half_dv += b / 2 * u
        u *= half_du
        v *= half_dv
        u += v
        # Subnormal numbers slow float32 arithmetic many times over.
        twice_value = 2 * bump.height * np.exp(np.maximum(u, -60.0))
        total[..., 0] += twice_value * half_du
        total[..., 1] += twice_value * half_dv
    return total
