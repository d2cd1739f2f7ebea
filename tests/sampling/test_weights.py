"""The sampler's bookkeeping and sums, against counts by hand and an exact chain."""

import numpy as np
import pytest
from sampling_support import Walker

from isi_lightning.sampling import rates
from isi_lightning.sampling.cells import Cells, Places
from isi_lightning.sampling.choice import Choice
from isi_lightning.sampling.flows import Flows, labels_of
from isi_lightning.sampling.guide import Guide
from isi_lightning.sampling.plan import Plan
from isi_lightning.sampling.tree import OUTSIDE, A, B, Moving, Tree
from isi_lightning.sampling.window import Window


def test_sides_follow_the_last_state_that_was_visited():
    o = OUTSIDE
    states = np.array([[o, B, o, A], [o, o, o, o], [A, o, o, B], [B, o, B, o]])
    sides = np.array([A, B, A, B])
    runs = Tree.of_paths(np.arange(4), np.ones(4), (1, 0), sides, states, np.zeros((4, 1)))
    assert runs.side.tolist() == [A, B, B, B]
    assert runs.arrivals.tolist() == [[1, 1], [0, 0], [0, 1], [0, 0]]
    assert runs.frames.tolist() == [[2, 2], [0, 4], [4, 0], [0, 4]]
    assert runs.is_fresh.tolist() == [True, False, True, False]
    assert runs.stays.tolist() == [True, False, True, True]


def test_a_tree_that_grows_in_place_keeps_its_rows():
    tree = Tree.of_starts(np.zeros((1, 1), np.float32), np.array([A]))
    for number in range(1, 40):
        tree = tree.extended(Tree.of_starts(np.full((2, 1), number, np.float32), np.array([A, B])))
    assert tree.features.ravel().tolist() == [0, *np.repeat(np.arange(1, 40), 2)]


@pytest.fixture(scope="module")
def chains():
    """Many walkers at rest, one step on, as a tree in which every run has the same weight."""
    walker = Walker()
    paths = walker.advance(np.tile([0.0, -1.0], (300, 1)), 2600, seed=0)
    states = np.select([paths[..., 0] == 0, paths[..., 0] == 13], [A, B], OUTSIDE)
    features = paths[..., :1].astype(np.float32)
    tree = Tree.of_starts(features[:, 0], states[:, 0])
    for t in range(1, paths.shape[1]):
        parents = np.arange(len(tree) - len(paths), len(tree))
        known = tree.side[parents], states[:, t : t + 1], features[:, t]
        tree = tree.extended(Tree.of_paths(parents, np.ones(len(paths)), (t, 0), *known))
    rows = tree.latest(0.6)

    def flows(cells, n_cells):
        labels = labels_of(cells, n_cells, tree.side, tree.is_fresh)
        ends = labels[tree.parent[rows]], labels[rows]
        return Flows(tree, rows, tree.weight[rows], *ends, 2 * n_cells + 2)

    sites = tree.features[:, 0].astype(int)
    return walker, flows(sites, 14), flows(sites // 7, 2)


def test_stationary_runs_give_the_exact_rates_on_any_cells(chains):
    walker, *both = chains
    for flows in both:
        for side, exact in enumerate(walker.rates()):
            found = rates.measure([flows], side)
            assert abs(np.log(found.rate / exact)) < 3 * found.error < 0.25


def test_brief_visits_are_those_that_counting_finds(chains):
    _, flows, _ = chains
    state = flows.tree.state.reshape(-1, 300).T
    brief = arrivals = 0
    for path in state:
        seen = "".join("AB"[each] for each in path[path != OUTSIDE])
        brief, arrivals = brief + seen.count("ABA"), arrivals + seen.count("AB")
    assert flows.brief_share(B) == pytest.approx(brief / arrivals, abs=0.005)
    assert brief > 0


@pytest.mark.parametrize("search", [0.0, 0.5])
def test_the_choice_of_starts_keeps_every_mean(chains, search):
    tree, rng = chains[1].tree, np.random.default_rng(0)
    guide, rows = Guide(1, 0), tree.latest(0.2)
    guide.find_slow_coordinates(
        tree.ends(tree.parent[rows]), tree.features[rows], tree.parent[rows]
    )
    window = Window.of(tree, rows, guide)
    cells = window.draw_cells(rng)
    flows = window.flows(cells)
    choice = Choice(window, cells, flows, window.draw_regions(rng), guide, search)
    picks, weights = choice.draw(20_000, rng)
    sites = tree.features[:, 0].astype(int)
    chosen, stationary = (
        np.bincount(sites[picks]) / len(picks),
        np.bincount(sites[rows]) / len(rows),
    )
    assert chosen[8] > 4 * stationary[8]  # the top of the barrier
    weighted = np.bincount(sites[picks], weights) / len(picks)
    assert weighted.sum() == pytest.approx(1, abs=0.02)
    assert weighted[:6] == pytest.approx(stationary[:6], rel=0.25)


def test_a_hidden_velocity_is_found_in_the_last_step():
    rng, guide = np.random.default_rng(0), Guide(2, 0)
    for memory, has_inertia in ((0.0, False), (0.95, True)):
        first, noise = rng.normal(size=(2, 5000, 2)).astype(np.float32)
        parents = np.arange(5000) // 2
        first = first[parents]
        second = memory * first + (1 - memory**2) ** 0.5 * noise
        now = 10 * rng.normal(size=first.shape).astype(np.float32)
        guide.find_slow_coordinates(Moving(now, now - first), now + second, parents)
        assert float(guide.memory) == pytest.approx(1 / (1 - memory**2), rel=0.1)
        assert guide.has_inertia == has_inertia
        assert guide.place(Moving(now, now - first)).slow.shape == (5000, 4 if has_inertia else 2)


@pytest.mark.parametrize("seed", range(4))
def test_each_frame_falls_in_the_nearest_cell_of_its_slice(seed):
    rng = np.random.default_rng(seed)
    places = Places(rng.normal(0, 4, 500).round(seed), rng.normal(size=(500, 2)).astype(np.float32))
    cells = Cells.draw(places, [-9, 9], 60, rng, far=seed % 2)
    distances = np.square(places.slow[:, None] - cells.centres).sum(axis=2)
    distances[np.digitize(places.logit, cells.edges, right=True)[:, None] != cells.slices] = np.inf
    assert (cells.of(places) == distances.argmin(axis=1)).all()


@pytest.mark.parametrize("frames", [320, 5001, 10**6, 10**9 + 7])
def test_rounds_spend_the_budget_and_never_more(frames):
    plan, spent, rng = Plan(frames, 1000, 8), 0, np.random.default_rng(frames)
    length, runs = plan.first_length, 0
    while sizes := plan.generations(length, spent, is_linked=spent > frames / 20):
        spent, runs = spent + sum(sizes) * length, runs + sum(sizes)
        length = plan.next_length(length, rng.choice([0.5, 1, 2]), spent)
    assert frames - 32 * length < spent <= frames
    assert runs <= plan.most_runs
