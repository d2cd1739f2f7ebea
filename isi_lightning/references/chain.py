"""Exact solves for a finite Markov chain, given by its sparse generator (rows sum to zero)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu


def factorise(matrix: sparse.sparray) -> SuperLU:
    # A generator's blocks are diagonally dominant. Without pivoting, even probabilities of
    # 1e-40 keep their leading digits.
    return splu(sparse.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)


def solve_dirichlet(
    generator: sparse.csr_array, fixed: np.ndarray, values: np.ndarray, reward: float = 0.0
) -> np.ndarray:
    """The u with −Lu = reward off the ``fixed`` sites, and u = ``values`` on them."""
    u = np.where(fixed, values, 0.0)
    free = np.flatnonzero(~fixed)
    if len(free):
        rows = generator[free]
        u[free] = factorise(-rows[:, free]).solve(rows @ u + reward)
    return u


def stationary_distribution(generator: sparse.csr_array, anchor: int) -> np.ndarray:
    """Of an irreducible chain. ``anchor`` is a site that is not rare."""
    fixed = np.arange(generator.shape[0]) == anchor
    weights = solve_dirichlet(generator.T.tocsr(), fixed, fixed)
    return weights / weights.sum()


def backward_committor(
    generator: sparse.csr_array, stationary: np.ndarray, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """The chance that the stationary chain was last in A rather than B."""
    return solve_dirichlet(generator.T.tocsr(), a | b, stationary * a) / stationary


def real_basis(eigenvalues: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Real columns with the same span, each of unit mean square.

    Conjugate pairs must be adjacent. A pair cut off at the end gives its real part alone.
    """
    basis = vectors.real.copy()
    for first in np.flatnonzero(eigenvalues.imag)[::2]:
        if first + 1 < len(eigenvalues):
            basis[:, first + 1] = vectors[:, first].imag
    return basis / np.sqrt(np.mean(basis**2, axis=0))
