"""``fit``, ``Run.plot`` and ``--start-from``."""

import mdtraj
import numpy as np
import pytest
from cli_support import PROBE, STATES, double_well, isi, refusal, summary
from compatibility.released_cases import STORED
from matplotlib.figure import Figure

from isi_lightning import MLP, Committor, Inner, InputError, Outer, Spectrum, fit, load
from isi_lightning.errors import InputWarning
from isi_lightning.report.writing import write_report

pytestmark = pytest.mark.filterwarnings("ignore:the status is")
ROUGH = {"lag": 2, "inner": Inner(4, 64), "outer": Outer(3), "network": MLP(8, 1)}


def drawn_values(figure):
    assert isinstance(figure, Figure)
    dots = figure.axes[0].collections[0]
    return np.asarray(dots.get_offsets()), np.asarray(dots.get_array())


def test_fit_gives_the_committor_and_writes_nothing(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    options = {"k": 2, "inner": Inner(30, 256), "outer": Outer(8), "seed": 0}
    run = fit(Committor(), double_well(600, 20), lag=2, states=STATES, **options)
    x = np.linspace(-0.9, 0.9, 1801)  # seen only at frames, the states' edges seem further out
    exact = np.cumsum(np.exp((x**2 - 1) ** 2))
    expected = np.interp(PROBE[3:-3, 0], x, exact / exact[-1])
    np.testing.assert_allclose(run(PROBE[3:-3]), expected, atol=0.08)
    assert run.summary["status"] == "converged" and run(PROBE)[[0, -1]].tolist() == [0, 1]
    points, values = drawn_values(run.plot())
    np.testing.assert_allclose(values, run(points), atol=1e-5)
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")
    with pytest.raises(InputError, match="has no folder"):
        write_report(run)


def test_a_run_written_by_fit_is_drawn_without_its_data(tmp_path):
    run = fit(Spectrum(), double_well(), out=tmp_path, k=2, seed=1, **ROUGH)
    opened = load(tmp_path)
    np.testing.assert_array_equal(opened(PROBE), run(PROBE))
    points, values = drawn_values(opened.plot())
    np.testing.assert_allclose(values, run(points)[:, 1], atol=1e-5)
    assert run.plot("x1,x0").axes[0].get_xlabel() == "x1"
    assert fit(Spectrum(), double_well(), k=2, seed=1, **ROUGH).summary == run.summary
    with pytest.raises(InputError, match="holds a finished run"):
        fit(Spectrum(), double_well(), out=tmp_path, **ROUGH)


def test_fit_warns_of_its_status_and_names_an_unknown_option():
    with pytest.warns(InputWarning, match="the status is"):
        fit(Committor(), double_well(3, 60), states=STATES, **ROUGH)
    with pytest.raises(InputError, match="no option 'lags'"):
        fit(Committor(), double_well(), lags=2)


def test_start_from_keeps_the_alignment_of_the_first_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    molecule = mdtraj.load(STORED / "molecule.xtc", top=STORED / "molecule.pdb")
    molecule.save("first.xtc")
    molecule.xyz = molecule.xyz[..., [1, 2, 0]]
    molecule.save("turned.xtc")
    words = ["--top", STORED / "molecule.pdb", "--lag", 1, "--features", "cartesian"]
    words += ["--dt", "1ps"]  # the times in these files only count frames
    words += ["--A", "distance(0, 8) < 0.87", "--B", "distance(0, 8) > 0.91", "--iterations", 2]
    assert isi("committor", "first.xtc", *words, "--out", "first") == 0
    words += ["--start-from", "first"]
    assert isi("committor", "turned.xtc", *words, "--out", "second") == 0
    first, second = load("first"), load("second")
    np.testing.assert_allclose(
        second.datamodule().frames.features, first.datamodule().frames.features, atol=1e-4
    )
    assert second.solution.inputs.mean.equal(first.solution.inputs.mean)
    assert isi("fit", "-c", "first/config.yaml", "--start-from", "first", "--out", "third") == 0
    assert summary("third")["choices"]["committor"]["iterations"] == 2
    unasked = [word for word in words if word not in ("--features", "cartesian")]
    assert isi("committor", "turned.xtc", *unasked, "--out", "adopted") == 0
    assert load("adopted").n_features == first.n_features
    again = ["committor", "first.xtc", *words]
    assert "would replace" in refusal(capsys, *again, "--out", "first", "--overwrite")
    assert "features" in refusal(capsys, *again, "--features", "distances", "--out", "fourth")
