import csv
import re
import shutil
import subprocess
import sys

import mdtraj as md
import numpy as np
import pytest
import torch
from cli_support import double_well, isi, refusal
from report_support import ODD_NAME, fit, write_table

from isi_lightning import MFPT, Committor, Rate, Spectrum
from isi_lightning.export import export_torchscript, plumed_input

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")

# The calls that PLUMED's PYTORCH_MODEL makes, in a process that cannot import the package.
AS_PLUMED = """
import sys
sys.modules["isi_lightning"] = None
import numpy as np, torch
for name in sys.argv[1:]:
    model = torch.jit.optimize_for_inference(torch.jit.freeze(torch.jit.load(name).eval()))
    points, found = torch.tensor(np.load(name + ".in.npy")), []
    assert model(torch.zeros(1, points.shape[1])).isfinite().all()
    for point in points:
        point = point.view(1, -1).clone().requires_grad_()
        output = model(point)
        assert output.dtype == torch.float32 and output.is_contiguous() and len(output) == 1
        slopes = torch.autograd.grad(output[:, -1:], point, torch.ones(1, 1))[0]
        found.append(torch.cat([output[0].detach(), slopes[0]]))
    np.save(name + ".out.npy", torch.stack(found))
"""


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("data") / "runs.csv")


@pytest.fixture(scope="module")
def runs(table, tmp_path_factory):
    problems = {"committor": Committor(), "mfpt": MFPT(), "spectrum": Spectrum(), "rate": Rate()}
    return {name: fit(tmp_path_factory.mktemp(name), p, table)[0] for name, p in problems.items()}


def test_models_stand_alone_with_the_run_s_values_and_slopes(runs, tmp_path):
    points = np.random.default_rng(0).uniform(-0.7, 0.7, (12, 2)).astype(np.float32)

    def logit(x):
        return np.log(runs["committor"](x) / (1 - runs["committor"](x)))

    cases = {name: ([run.folder], run) for name, run in runs.items()}
    cases["logit"] = [runs["committor"].folder, "--logit"], logit
    cases["weights"] = (
        [runs["rate"].folder, "--part", "stationary"],
        lambda x: runs["rate"](x, part="stationary"),
    )
    for name, (words, _) in cases.items():
        assert isi("export", *words, "--out", tmp_path / name) == 0
        np.save(tmp_path / f"{name}.in.npy", points)
    subprocess.run(
        [sys.executable, "-W", "ignore", "-c", AS_PLUMED, *cases], cwd=tmp_path, check=True
    )
    for name, (_, function) in cases.items():
        found = np.load(tmp_path / f"{name}.out.npy")
        assert np.allclose(found[:, :-2], function(points).reshape(12, -1), rtol=0, atol=1e-4)
        for axis, step in enumerate(1e-3 * np.eye(2)):
            slope = (function(points + step) - function(points - step)).reshape(12, -1)[
                :, -1
            ] / 2e-3
            assert np.allclose(found[:, axis - 2], slope, rtol=0.02, atol=0.01)


def test_a_periodic_column_goes_in_as_it_is(tmp_path):
    columns = double_well(runs=30).reshape(-1, 2) * [1, 100]
    header = "#! FIELDS time x t.angle\n#! SET min_t.angle -180\n#! SET max_t.angle 180"
    rows = np.c_[np.tile(np.arange(40), 30), columns]
    np.savetxt(tmp_path / "COLVAR", rows, header=header, comments="")
    run, _ = fit(tmp_path / "run", Spectrum(), {"files": str(tmp_path / "COLVAR"), "lag": 1})
    exported = export_torchscript(run, tmp_path / "m.ptc")
    values = torch.jit.load(tmp_path / "m.ptc")(torch.tensor(columns).float())
    assert np.allclose(values, run(tmp_path / "COLVAR"), atol=1e-4)
    assert plumed_input(exported, run.encoder, "m.ptc").splitlines()[1:] == [
        "isi: PYTORCH_MODEL FILE=m.ptc ARG=x,t.angle",
        "PRINT ARG=isi.node-0,isi.node-1 STRIDE=100 FILE=COLVAR.isi",
    ]


@pytest.mark.parametrize("features", ["backbone", "distances"])
def test_plumed_s_actions_give_the_model_s_inputs(data_dir, tmp_path, capsys, features):
    top = str(data_dir / "ala2" / "ala2.pdb")
    trajectory = md.load(data_dir / "ala2" / "trajectory-1.dcd", top=top)[:600]
    trajectory.save(tmp_path / "short.dcd")
    data = {"files": str(tmp_path / "short.dcd"), "top": top, "lag": 1, "features": features}
    data["states"] = {"A": "phi2 < -140", "B": "-70 < phi2 < 0"}
    run, _ = fit(tmp_path / "run", Committor(), data)
    capsys.readouterr()
    words = ["--out", tmp_path / "m.ptc", "--transition-states", tmp_path / "ts.pdb"]
    assert isi("export", run.folder, *words, "--frames", 7, "--restarts", tmp_path, "--n", 1) == 0
    text = capsys.readouterr().out
    measures, values = {"TORSION": md.compute_dihedrals, "DISTANCE": md.compute_distances}, {}
    for label, action, atoms in re.findall(r"^(\w+): (\w+) ATOMS=(\S+)", text, re.MULTILINE):
        values[label] = measures[action](trajectory, [np.array(atoms.split(","), int) - 1])[:, 0]
    labels = re.search(r"PYTORCH_MODEL FILE=m.ptc ARG=(\S+)", text)[1].split(",")
    found = torch.jit.load(tmp_path / "m.ptc")(
        torch.tensor(np.transpose([values[x] for x in labels]))
    )
    expected = run(trajectory)
    outside = (expected > 0) & (expected < 1)
    assert outside.sum() > 100 and np.allclose(found[outside, 0], expected[outside], atol=1e-4)
    assert ("WHOLEMOLECULES" in text) == (text.count(" NOPBC") == 45) == (features == "distances")
    chosen = run(md.load(tmp_path / "ts.pdb"))
    assert len(chosen) == 7 and np.allclose(chosen, 0.5, atol=0.11)
    frame = int((tmp_path / "starts.csv").read_text().splitlines()[1].split(",")[1])
    assert np.allclose(md.load(tmp_path / "start-000.pdb").xyz, trajectory.xyz[frame], atol=1e-4)


@pytest.mark.skipif(not shutil.which("plumed"), reason="plumed is not on PATH")
@pytest.mark.parametrize("features", ["backbone", "distances"])
def test_plumed_itself_gives_the_inputs_of_split_molecules(data_dir, tmp_path, features):
    one = md.load(data_dir / "ala2" / "trajectory-1.dcd", top=data_dir / "ala2" / "ala2.pdb")
    # Two molecules that drift apart, through the walls of a small box.
    pair, box = one[:300].stack(one[300:600]), 2.5
    pair.xyz[:, one.n_atoms :] += np.linspace(1.2, 1.3, 300)[:, None, None]
    pair.xyz = (pair.xyz - pair.xyz[:, :1] + np.linspace(0, box, 300)[:, None, None]) % box
    pair.unitcell_lengths, pair.unitcell_angles = np.full((300, 3), box), np.full((300, 3), 90)
    pair.save(tmp_path / "pair.trr")
    pair[150].save(tmp_path / "pair.pdb")
    data = {"files": str(tmp_path / "pair.trr"), "top": str(tmp_path / "pair.pdb"), "lag": 1}
    run, _ = fit(tmp_path / "run", Spectrum(), {**data, "features": features})
    exported = export_torchscript(run, tmp_path / "m.ptc")
    # Few builds of PLUMED have PYTORCH_MODEL, so its arguments are printed and passed on here.
    *actions, model, _ = plumed_input(exported, run.encoder, "m.ptc").splitlines()
    actions.append(f"PRINT {model.split()[-1]} FILE=COLVAR FMT=%.8f\n")
    (tmp_path / "plumed.dat").write_text("\n".join(actions))
    subprocess.run(["plumed", "driver", "--itrr", "pair.trr"], cwd=tmp_path, check=True)
    inputs = torch.tensor(np.loadtxt(tmp_path / "COLVAR", np.float32)[:, 1:])
    found = torch.jit.load(tmp_path / "m.ptc")(inputs)
    assert np.allclose(found, run(tmp_path / "pair.trr"), rtol=0, atol=1e-4)


def test_a_table_s_transition_states_are_a_list(runs, table, tmp_path):
    run, out = runs["rate"], tmp_path / "ts.csv"
    assert isi("export", run.folder, "--transition-states", out, "--frames", 10**6) == 0
    with out.open() as file:
        frames = [int(row["frame"]) for row in csv.DictReader(file)]
    assert frames and frames == np.flatnonzero(abs(run(table["files"][0]) - 0.5) <= 0.1).tolist()


@pytest.mark.parametrize("name", ["committor", "mfpt", "spectrum", "rate"])
def test_a_table_s_restarts_are_the_rows_that_the_list_names(runs, table, tmp_path, capsys, name):
    assert isi("export", runs[name].folder, "--restarts", tmp_path, "--n", 30) == 0
    assert "Wrote 30 starts" in capsys.readouterr().out
    with (tmp_path / "starts.csv").open() as file:
        listed = list(csv.DictReader(file))
    assert [(row["file"], int(row["start"])) for row in listed] == [
        (table["files"][0], i) for i in range(30)
    ]
    rows = np.loadtxt(table["files"][0], delimiter=",", skiprows=1, comments=None)
    starts = np.load(tmp_path / "starts.npy")
    assert np.array_equal(starts, rows[[int(row["frame"]) for row in listed]])
    assert name == "spectrum" or (starts[:, 1] <= 0.8).all()


def test_odd_names_stay_in_comments(runs, tmp_path, capsys):
    assert isi("export", runs["committor"].folder, "--out", tmp_path / "a b\nLOAD.ptc") == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line for line in lines if not line.startswith("#")] == [
        "isi: PYTORCH_MODEL FILE=model.ptc ARG=x,isi_input2",
        "PRINT ARG=isi.node-0 STRIDE=100 FILE=COLVAR.isi",
    ]
    assert f"# isi_input2 is the column {ODD_NAME!r}." in lines


def test_refusals(runs, table, tmp_path, capsys):
    new, old = tmp_path / "new.pdb", table["files"][0]
    for name, words, message in [
        ("committor", [], "--out"),
        ("committor", ["--out", old], "exists"),
        ("committor", ["--transition-states", old, "--overwrite"], "training file"),
        ("committor", ["--transition-states", new], ".csv"),
        ("committor", ["--out", new, "--part", "stationary"], "only committor"),
        ("mfpt", ["--out", new, "--logit"], "sigmoid"),
        ("spectrum", ["--transition-states", new], "need a committor"),
        ("committor", ["--out", new, "--n", 3], "--restarts"),
        ("committor", ["--restarts", old], "Not a directory"),
    ]:
        assert message in refusal(capsys, "export", runs[name].folder, *words)
    assert not new.exists()
