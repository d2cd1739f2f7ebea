"""The whole loop, on engines with exact rates."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cli_support import contents, isi, refusal
from sampling_support import STARTS, STATES, DoubleWell, Walker, small
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from isi_lightning import Engine, InputError, ModelEngine, load
from isi_lightning.errors import InputWarning
from isi_lightning.systems import HiddenWells

pytestmark = pytest.mark.filterwarnings("ignore:the status is")


@pytest.fixture(scope="module")
def rare(tmp_path_factory):
    """From A alone, in a quarter of the time that one transition takes."""
    out = tmp_path_factory.mktemp("rare") / "run"
    return small(out, DoubleWell(9), STARTS[:1], budget=250)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return small(tmp_path_factory.mktemp("unbroken") / "run", budget=25)


def test_a_rare_rate_comes_from_less_time_than_one_transition(rare, tmp_path):
    summary, exact = rare.summary, DoubleWell(9).rate
    assert 249 < summary["simulated_time"] <= 250 < 0.3 / exact
    assert summary["status"] == "converged"
    low, high = summary["rate_interval"]
    assert low < exact < high < 3 * low
    assert summary["rounds"][-1]["rate"] == summary["rate"]

    logs = EventAccumulator(str(rare.folder / "tensorboard" / "sampling")).Reload()
    assert len(logs.Scalars("sampling/simulated_time")) == len(summary["rounds"])
    assert logs.Scalars("sampling/rate")[-1].value == pytest.approx(summary["rate"], rel=0.3)

    moved = shutil.copytree(rare.folder, tmp_path / "moved")
    run = load(moved)
    assert run.summary["rate"] == summary["rate"]
    assert run.datamodule().folder == moved / "sampling"
    assert run(np.array([[-1.0], [1.0]])).tolist() == [0, 1]
    assert isi("report", moved) == 0
    page = (moved / "report.html").read_text()
    assert "Where the starts went" in page and "The estimate by round" in page
    with np.load(moved / "profiles.npz") as profiles:
        x = (profiles["edges_0"][1:] + profiles["edges_0"][:-1]) / 2
        well, slope = np.interp([-1, -0.4], x, profiles["free_energy_0"])
        assert slope - well == pytest.approx(9 * (1 - 0.4**2) ** 2, abs=0.7)

    assert isi("export", moved, "--restarts", tmp_path / "next", "--n", 200) == 0
    starts = np.load(tmp_path / "next" / "starts.npy")
    assert starts.shape == (200, 1)
    assert np.mean((starts > -0.9) & (starts < 0.1)) > 0.5  # on the way up


def test_what_the_features_hide_does_not_bias_the_rate(tmp_path):
    walker = Walker()
    run = small(tmp_path, walker, [[0, -1], [13, 1]], states=walker.states, budget=40_000)
    low, high = run.summary["rate_interval"]
    assert low < walker.rates()[0] < high < 2 * low
    assert run.summary["rate"] == run.summary["rate_at_frames"]  # it steps once a frame


def test_no_rate_is_claimed_until_the_states_are_linked(tmp_path, capsys):
    with pytest.warns(InputWarning, match="disconnected"):
        run = small(tmp_path, DoubleWell(30), STARTS[:1], budget=4)
    for summary in (run.summary, load(tmp_path).summary):
        assert summary["status"] == "disconnected" and "rate" not in summary
        assert 3.5 < summary["simulated_time"] <= 4
    with pytest.raises(InputError, match="holds no committor"):
        run(np.zeros((1, 1)))
    assert isi("report", tmp_path) == 0
    assert "Where the starts went" in (tmp_path / "report.html").read_text()
    assert "does not depend on a lag" in refusal(capsys, "scan", tmp_path)
    longer = small(tmp_path, DoubleWell(30), STARTS[:1], budget=6, resume=True).summary
    assert longer["rounds"][: len(run.summary["rounds"])] == run.summary["rounds"]
    assert 5.5 < longer["simulated_time"] <= 6


def test_it_stops_at_the_precision(tmp_path):
    summary = small(tmp_path, DoubleWell(3), budget=3000, precision=0.5).summary
    low, high = summary["rate_interval"]
    assert summary["status"] == "converged" and high / low <= 1.5**2
    assert summary["simulated_time"] < 1000


class Dying(DoubleWell):
    def __init__(self, calls):
        super().__init__(4)
        self.calls = calls

    def advance(self, *arguments):
        self.calls -= 1
        if self.calls < 0:
            raise KeyboardInterrupt
        return super().advance(*arguments)

    def identity(self):
        return DoubleWell().identity()


def test_a_kill_loses_one_round_and_resuming_gives_the_same_answer(tmp_path, unbroken):
    with pytest.raises(KeyboardInterrupt):
        small(tmp_path, Dying(calls=300), budget=25)
    with pytest.raises(InputError, match="not finished"):
        load(tmp_path)
    before = contents(tmp_path)
    for options, cause in [
        ({}, "holds sampled runs"),
        ({"resume": True, "seed": 1}, "seed was 0 and is now 1"),
        ({"resume": True, "states": STATES | {"B": "x0 > 0.8"}}, "state B was"),
    ]:
        with pytest.raises(InputError, match=cause):
            small(tmp_path, budget=25, **options)
    assert contents(tmp_path) == before
    rounds = len(list(tmp_path.glob("sampling/round-*")))
    assert 3 < rounds < len(unbroken.summary["rounds"])
    resumed = small(tmp_path, budget=25, resume=True)
    assert resumed.summary["rounds"] == unbroken.summary["rounds"]
    assert small(tmp_path, Dying(calls=0), budget=25, resume=True).summary == load(tmp_path).summary


def test_threads_give_the_same_runs(tmp_path, unbroken):
    with ThreadPoolExecutor(2) as executor:
        run = small(tmp_path, budget=25, executor=executor)
    assert run.summary["rounds"] == unbroken.summary["rounds"]


def test_a_dask_cluster_gives_the_same_runs(tmp_path):
    distributed = pytest.importorskip("distributed")
    system = HiddenWells()
    starts = [region.centre for region in system.regions.values()]
    options = {"states": system.state_expressions, "budget": 3.3, "tasks": 2}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        executor = client.get_executor()
        small(tmp_path / "dask", ModelEngine(system), starts, executor=executor, **options)
    small(tmp_path / "here", ModelEngine(system), starts, **options)
    there, here = ((tmp_path / n / "sampling/restarts.bin").read_bytes() for n in ("dask", "here"))
    assert there == here and len(here) > 1000


class Fragile(DoubleWell):
    def __init__(self, share, value):
        super().__init__(4)
        self.share, self.value, self.broken = share, value, 0

    def advance(self, starts, n_frames, seed):
        paths = super().advance(starts, n_frames, seed)
        is_broken = np.random.default_rng([seed, 1]).random(len(starts)) < self.share
        paths[is_broken, -1] = self.value
        self.broken += is_broken.sum()
        return paths


@pytest.mark.parametrize(("share", "value"), [(0.003, np.nan), (0.05, 1e9), (0.8, np.inf)])
def test_runs_that_blow_up_are_dropped_and_counted(tmp_path, share, value):
    engine = Fragile(share, value)
    summary = small(tmp_path, engine, budget=12).summary
    assert summary["dropped_runs"] == engine.broken > 0
    assert (summary["status"] == "simulations_failed") == (share > 0.01)
    assert (summary["simulated_time"] < 3) == (share > 0.5)
    assert np.abs(np.fromfile(tmp_path / "sampling" / "restarts.bin")).max() < 3


class Coasting(Engine):
    """A unit mass in 2(x² − 1)², with hardly any friction."""

    dt = 0.05

    def advance(self, starts, n_frames, seed):
        rng, (x, v), path = np.random.default_rng(seed), starts.T, [starts]
        for _ in range(n_frames):
            v = 0.99 * v - self.dt * 8 * x * (x * x - 1) + 0.14 * rng.standard_normal(len(x))
            x = x + self.dt * v
            path.append(np.column_stack([x, v]))
        return np.stack(path, axis=1)


def test_paths_that_remember_for_too_long_are_not_trusted(tmp_path):
    summary = small(tmp_path, Coasting(), [[-1, 0], [1, 0]], budget=700, columns="x0").summary
    assert summary["status"] == "not_markovian" and "remember" in summary["advice"]


class Absorbing(DoubleWell):
    def advance(self, starts, n_frames, seed):
        paths = super().advance(starts, n_frames, seed)
        return np.where(starts[:, None] > 0.9, starts[:, None], paths)


def test_a_state_that_is_never_left_has_a_rate_into_it(tmp_path):
    summary = small(tmp_path, Absorbing(3), STARTS[:1]).summary
    assert summary["rate"] == pytest.approx(DoubleWell(3).rate, rel=0.5)
    assert "reverse_rate" not in summary and "no committor" in summary["cautions"][0]


class Never(Engine):
    dt = 0.1

    def advance(self, starts, n_frames, seed):
        raise AssertionError("bad input must be refused before any simulation")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"starts": [[-1], [0]]}, "start 2 of 2 lies in neither A nor B; x0 is 0"),
        ({"starts": [[1]]}, "no start lies in A"),
        ({"starts": [[np.nan]]}, "not finite"),
        ({"starts": [[-1], [1, 2]]}, "all of one length"),
        ({"starts": []}, "starts × columns"),
        ({"states": {"A": "x0 < 0"}}, 'keys "A" and "B"'),
        ({"states": {"A": "x0 < 0", "B": "x0 < 2"}}, "overlap"),
        ({"states": {"A": "x0 < 0", "B": "x3 > 0"}}, "x3"),
        ({"states": {"A": lambda x: x[:, 0], "B": "x0 > 1"}}, "true or false"),
        ({"budget": "50ns"}, "plain number"),
        ({"budget": -1}, "positive"),
        ({"budget": 3}, "holds 30 frames"),
        ({"budget": 1e300}, "over 10¹²"),
        ({"precision": 20}, "share from 0 to 1"),
        ({"tasks": 0}, "tasks"),
        ({"lag": 2}, "no option lag"),
        ({"engine": Never}, "an instance"),
        ({"engine": Engine()}, "must define dt and advance"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        small(tmp_path / "run", **{"engine": Never()} | options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda paths: paths[:, 1:], "n_frames \\+ 1"),
        (lambda paths: paths[:, ::-1], "start as its first frame"),
        (lambda paths: paths * np.nan, "every run from the starts blew up"),
        (lambda paths: paths[:, :1] + 1e-3 * np.arange(paths.shape[1])[:, None], "own noise"),
    ],
)
def test_a_faulty_engine_is_named_and_replaces_nothing(tmp_path, unbroken, fault, cause):
    class Faulty(DoubleWell):
        def advance(self, *arguments):
            return fault(super().advance(*arguments))

    before = contents(shutil.copytree(unbroken.folder, tmp_path / "run"))
    with pytest.raises(InputError, match=cause):
        small(tmp_path / "run", Faulty(), overwrite=True)
    assert contents(tmp_path / "run") == before


def test_a_folder_of_the_user_s_own_is_left_alone(tmp_path):
    (tmp_path / "sampling").mkdir()
    (tmp_path / "sampling" / "pairs.npy").write_text("mine")
    with pytest.raises(InputError, match="choose another --out"):
        small(tmp_path, Never())


def test_a_newer_format_is_refused(tmp_path, unbroken):
    path = shutil.copytree(unbroken.folder, tmp_path / "run") / "sampling" / "setup.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="newer than this release"):
        small(tmp_path / "run", budget=30, resume=True)
