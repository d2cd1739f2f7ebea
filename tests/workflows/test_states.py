"""Found states from end to end: the commands, Python, and what is made of a stored run."""

import json
import re
import shutil

import mdtraj
import numpy as np
import pytest
from cli_support import contents, isi, refusal, summary
from lightning.pytorch import Trainer
from molecule_support import peptide
from states_support import CYCLE, SITES, among_bystanders, hopping, stationary, wandering

import isi_lightning
from isi_lightning import InputError, States, SubspaceIteration
from isi_lightning.datamodules import TrajectoryDataModule
from isi_lightning.errors import InputWarning
from isi_lightning.runs.training_data import training_data


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """A run on an irreversible cycle among slower bystanders, its file, and the true states."""
    folder = tmp_path_factory.mktemp("states")
    paths, states = hopping(runs=8000)
    np.save(file := folder / "paths.npy", among_bystanders(paths))
    assert isi("states", file, "--dt", "2ps", "--out", folder / "run") == 0
    return folder / "run", file, states


def test_the_states_and_their_kinetics_are_found_from_short_runs(found):
    result, exact = summary(found[0]), CYCLE / 2
    assert (result["n_states"], result["status"]) == (3, "converged")
    assert result["state_choice"]["clarity"] == "clear"
    assert result["state_populations"] == pytest.approx(stationary(CYCLE), abs=0.04)
    large = np.abs(CYCLE) >= 0.01
    assert np.array(result["rate_matrix"])[large] == pytest.approx(exact[large], rel=0.25)
    to_last = np.linalg.solve(-exact[:2, :2], np.ones(2))
    assert np.array(result["mfpt_matrix"])[:2, 2] == pytest.approx(to_last, rel=0.25)
    for key in (
        "state_populations",
        "state_free_energies",
        "state_lifetimes",
        "rate_matrix",
        "mfpt_matrix",
    ):
        ends = np.array(result[f"{key}_interval"])
        assert (ends[..., 0] <= result[key]).all() and (result[key] <= ends[..., 1]).all()
    # Of the paths that leave 0, 0.002 go straight to 2, and 0.010 × 20/24 by way of 1.
    (path, share), _ = isi_lightning.load(found[0]).pathways(0, 2)
    assert (path, share) == ([0, 1, 2], pytest.approx(0.806, abs=0.08))


def test_apply_gives_memberships_that_sum_to_one(found, tmp_path):
    run, file, states = found
    assert isi("apply", run, file, "--out", tmp_path) == 0
    values = np.load(tmp_path / "paths.npy")
    assert values.shape == (*states.shape, 3) and values.min() >= 0
    np.testing.assert_allclose(values.sum(2), 1)
    assert (values.argmax(2) != states).mean() < 0.005


def test_a_core_is_a_state_of_other_runs_which_outlive_it(found, tmp_path, monkeypatch):
    _, file, _ = found
    monkeypatch.chdir(tmp_path)
    cores = isi_lightning.load(shutil.copytree(found[0], "own")).cores(file).ravel()
    states = ["--A", "state('own', 0) and x0 < 100", "--B", "not (not state('own', 2))"]
    quick = ["--lag", 1, "--k", 1, "--iterations", 1, "--refinement", 0]
    assert isi("committor", file, *states, *quick, "--out", "q") == 0
    shutil.rmtree("own")
    run = isi_lightning.load("q")
    assert (run(file).ravel()[cores == 2] == 1).all()
    masks = training_data(run).frames.states
    assert (masks["A"] == (cores == 0)).all() and (masks["B"] == (cores == 2)).all()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state('{run}', 3)", "states are 0 to 2"),
        ("state('{run}/none', 0)", "not a folder that isi states wrote"),
        ("state('{run}')", "a quoted run folder and a number"),
        ("state('{run}', 0) > 1", "a condition stands where a number"),
        ("state('{run}', 0)", "has 2 columns"),
    ],
)
def test_a_wrong_state_expression_is_refused(found, text, words):
    with pytest.raises(InputError, match=words):
        TrajectoryDataModule(hopping(runs=20)[0], 1, states={"A": text.format(run=found[0])}).setup(
            "fit"
        )


def test_the_report_needs_no_data_and_loads_nothing(found, tmp_path):
    run = shutil.copytree(found[0], tmp_path / "run")
    (run / "config.yaml").unlink()
    result = summary(run)
    result["state_features"][0][0] |= {"name": "<script>x</script>", "rules_out": 1}
    (run / "summary.json").write_text(json.dumps(result))
    assert isi("report", run) == 0
    page = (run / "report.html").read_text()
    assert "3 states were found" in page and "Share of the flux" in page
    assert "&lt;script&gt;" in page and "<script" not in page
    # The network, the map, each state and the Chapman–Kolmogorov test.
    assert re.findall(r'(?:src|href)="(\w+):', page) == ["data"] * 6


def test_what_does_not_fit_a_states_run_is_refused_and_nothing_is_lost(found, tmp_path, capsys):
    run, file, _ = found
    before = contents(run)
    np.save(tiny := tmp_path / "tiny.npy", np.load(file)[:5])
    assert "--overwrite" in refusal(capsys, "states", file, "--out", run)
    assert "200 pairs" in refusal(capsys, "states", tiny, "--out", run, "--overwrite")
    assert "200 pairs" in refusal(capsys, "states", tiny, "--out", tmp_path / "new")
    assert "starts from" in refusal(capsys, "states", file, "--out", run, "--start-from", run)
    assert "found states" in refusal(capsys, "export", run, "--out", tmp_path / "model.ptc")
    assert "found states" in refusal(capsys, "scan", run)
    assert contents(run) == before and not (tmp_path / "new").exists()
    with pytest.raises(InputError, match="from 2 to 20"):
        States(1)
    with pytest.raises(InputError, match="no option 'k'"):
        isi_lightning.fit(States(), file, k=3)
    with pytest.raises(InputError, match=r"isi_lightning\.fit\(States"):
        Trainer(logger=False, enable_checkpointing=False).fit(
            SubspaceIteration(States()), TrajectoryDataModule(tiny, 1)
        )


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda stored: stored.update(format_version=99), "99"),
        (lambda stored: stored["memberships"]["layers"].pop(), "memberships are damaged"),
        (lambda stored: stored["picture"]["states"].__setitem__(0, 7), "picture is damaged"),
        (
            lambda stored: stored["encoding"]["featuriser"].update(class_path="antigravity.A"),
            "plugin",
        ),
    ],
)
def test_a_damaged_run_is_refused(found, tmp_path, damage, words):
    path = shutil.copytree(found[0], tmp_path / "run") / "states.json"
    damage(stored := json.loads(path.read_text()))
    path.write_text(json.dumps(stored))
    with pytest.raises(InputError, match=words):
        isi_lightning.load(path.parent)


def test_the_number_and_the_lag_can_be_given_and_a_run_started_from(found):
    run = isi_lightning.fit(States(2), found[1], lag=2, start_from=found[0], seed=0)
    assert (run.summary["n_states"], run.summary["lag_frames"]) == (2, 2)
    assert run.summary["state_choice"]["clarity"] == "unclear"
    assert run(np.load(found[1])[0]).shape == (9, 2)
    assert [axes.get_xlabel() for axes in run.plot("x3,x1").axes] == ["x3", ""]


@pytest.mark.parametrize("times", [[0.01, 0.01], [3, 3000]], ids=["noise", "slow drift"])
def test_with_no_barrier_there_are_no_states(times, tmp_path):
    paths = wandering((1, 8000), times, np.random.default_rng(0))
    with pytest.warns(InputWarning, match="no metastable states"):
        run = isi_lightning.fit(States(), paths, seed=0, out=tmp_path / "run")
    assert run.summary["n_states"] == 1 and (run(paths[0]) == 1).all()
    assert isi("report", run.folder) == 0


def test_paths_that_were_stopped_are_refused():
    paths, states = hopping(runs=300)
    paths[states[:, 3] == 0, 4:] = paths[states[:, 3] == 0, 3:4]
    with pytest.raises(InputError, match="stopped"):
        isi_lightning.fit(States(), paths)


def test_states_that_are_asked_of_noise_are_not_called_converged():
    noise = np.random.default_rng(0).normal(size=(1500, 2))
    with pytest.warns(InputWarning, match="Ask for fewer"):
        assert isi_lightning.fit(States(3), noise, seed=0).summary["n_states"] == 3


def test_wrong_equilibrium_weights_are_named():
    paths, states = hopping(runs=2000, frames=3)
    wrong = stationary(CYCLE)[::-1][states] ** 2
    with pytest.warns(InputWarning, match="wrong_weights"):
        isi_lightning.fit(States(), paths, equilibrium_weights=wrong, seed=0)


def test_a_state_that_no_run_leaves_or_enters_has_no_numbers():
    rates = np.array([[-0.02, 0.02, 0], [0.03, -0.03, 0], [0, 0, 0]])
    with pytest.warns(InputWarning, match="disconnected.*state 2"):
        run = isi_lightning.fit(States(), hopping(rates, SITES, runs=1500)[0], seed=0)
    assert run.summary["state_populations"] == [
        pytest.approx(0.6, abs=0.08),
        pytest.approx(0.4, abs=0.08),
        None,
    ]
    assert run.summary["mfpt_matrix"][0][2] is None


def test_states_of_a_molecule_are_named_by_their_angle_and_exported(tmp_path, capsys):
    rates = np.array([[-0.02, 0.02], [0.04, -0.04]])
    psi = (
        hopping(rates, np.array([[175.0, 0], [-45.0, 0]]) / 40, runs=1, frames=3000)[0][0, :, 0]
        * 40
    )
    molecule = peptide(residues=2, frames=3000, psi=psi[:, None])
    molecule.save(file := str(tmp_path / "a.dcd"))
    molecule[0].save(top := str(tmp_path / "a.pdb"))
    run, out = tmp_path / "run", tmp_path / "frames"
    assert isi("states", file, "--top", top, "--out", run) == 0
    assert isi("export", run, "--structures", out) == 0
    for state, angle in enumerate((175, -45)):
        trait = summary(run)["state_features"][state][0]
        assert trait["name"].startswith("psi") and trait["typical"] == pytest.approx(angle, abs=3)
        written = np.degrees(mdtraj.compute_psi(mdtraj.load(out / f"state-{state}.pdb"))[1])
        assert written == pytest.approx(np.full((10, 1), angle), abs=4)
    assert "exists" in refusal(capsys, "export", run, "--structures", out)
    assert "isi rate" in refusal(capsys, "export", run, "--restarts", out)
    assert isi("report", run) == 0
    assert "A typical structure of state 1" in (run / "report.html").read_text()
    data = TrajectoryDataModule(
        molecule, 1, states={"B": f"state('{run}', 1)"}, features="distances"
    )
    data.setup("fit")
    assert data.frames.states["B"].mean() > 0.15 and (psi[data.frames.states["B"]] < 65).all()
    molecule[::-1].save(file)
    assert "other data" in refusal(capsys, "export", run, "--structures", out, "--overwrite")
