"""Plain words for the names that summaries and histories use."""

import re

_STATUSES = {
    "converged": "converged",
    "diverged": "the training diverged",
    "simulations_failed": "many simulations blew up",
    "biased": "a bias acted on the dynamics",
    "blind_features": "the features cannot tell the states apart",
    "wrong_weights": "the equilibrium weights do not fit the data",
    "no_metastable_states": "nothing is metastable",
    "disconnected": "the data fall into unconnected pieces",
    "rank_collapse": "the learned functions are not independent",
    "eigenvalue_above_one": "a mode does not decay",
    "negative_mfpt": "the passage time is not positive",
    "negative_rate": "the rate is not positive",
    "out_of_range": "many values are impossible",
    "stopped_early": "the training was stopped early",
    "not_markovian": "the features hide something that paths remember",
    "lag_dependent": "the answer changes with the lag",
    "too_few_events": "the data hold too few events",
    "overfitted": "the network is overfitted",
    "not_converged": "the iteration has not converged",
    "unresolved_barrier": "too few paths climb the barrier",
    "contradicted": "a second estimate disagrees",
}
_WORDS = {
    "mfpt": "MFPT",
    "spectrum": "slow modes",
    "stationary": "stationary weight",
    "subspace": "subspace iteration",
    "refinement": "Richardson iteration",
}


def status(name: str) -> str:
    """As a clause."""
    return _STATUSES.get(name, name.replace("_", " "))


def function(name: str) -> str:
    """Of a problem, a part of one, or a stage of training."""
    return _WORDS.get(name, name.replace("_", " "))


def derived_coordinate(name: str) -> str:
    """Of a principal component, a mode or a part of the solution."""
    if match := re.fullmatch(r"(pc|mode)(\d+)", name):
        return f"{'principal component' if match[1] == 'pc' else 'mode'} {match[2]}"
    return function(name)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
