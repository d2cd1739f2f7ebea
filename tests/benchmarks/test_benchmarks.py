"""The benchmarks' bookkeeping and scoring. Their figures are measured, not tested."""

import math
import os
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[2]))  # benchmarks/ is not installed

from benchmarks import (
    ablation,
    accuracy,
    coverage,
    hard,
    hard_systems,
    models,
    rivals,
    runner,
    sampling_cases,
    sampling_rivals,
    trust,
)
from benchmarks.tables import Target, by_seed
from isi_lightning.pairs.frames import Frames
from isi_lightning.references.counting import count_transitions
from isi_lightning.references.msm import MarkovStateModel
from isi_lightning.settings import Additions
from isi_lightning.systems import MullerBrown

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="the benchmarks fork"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]


def test_results_survive_failures_and_are_not_repeated(tmp_path):
    def complete(*options):
        parser = runner.parser("", ["works", "raises", "dies"], ["m"], [0])
        args = parser.parse_args(["--results", str(tmp_path), "--jobs", "2", *options])
        work = {
            "raises": lambda meter: 1 / 0,
            "dies": lambda meter: os._exit(3),
            "works": lambda meter: {"pid": os.getpid()},
        }
        jobs = [runner.Job(case, "m", 0, each) for case, each in work.items()]
        return runner.Results("trial", args).complete(jobs)

    raised, died, worked = complete()
    assert "ZeroDivisionError" in raised["error"] and "status 3" in died["error"]
    with (tmp_path / "trial.jsonl").open("a") as file:
        file.write('{"cut off')
    assert complete("--cases", "works") == [worked]
    assert complete("--cases", "works", "--fresh")[0]["pid"] != worked["pid"]


def record(seed, fold=None, method="ours", **rest):
    return {"case": "c", "method": method, "seed": seed, "fold": fold, **rest}


def test_folds_pool_as_their_frames_would():
    errors = [np.random.default_rng(n).normal(size=n) for n in (3, 10, 40, 7)]
    folds = [
        record(0, i, scores={"rms": np.mean(e**2) ** 0.5}, counts={"rms": len(e)})
        for i, e in enumerate(errors)
    ]
    unfinished = record(1, 0, scores={"rms": 0.0})
    pooled = np.mean(np.concatenate(errors) ** 2) ** 0.5
    assert by_seed([*folds, unfinished], "rms") == {0: pytest.approx(pooled)}


def test_the_msm_gets_one_lag_for_all_seeds():
    scans = [(0.1, 0.3), (0.9, 0.4), (0.8, 0.5)]
    records = [record(s, by_lag={"1": {"e": a}, "2": {"e": b}}) for s, (a, b) in enumerate(scans)]
    assert by_seed(records, "e") == {0: 0.3, 1: 0.4, 2: 0.5}


@pytest.mark.parametrize("target", [Target(2), Target(low=0.5), Target(2, 0.5)])
def test_failed_fits_count_against_a_target(target):
    records = [record(0, scores={"e": 1.0}), record(1, error="x"), record(2, scores={"e": None})]
    assert accuracy.score_row(records[:1], "c", "e", target)[6] == "met"
    assert accuracy.score_row(records, "c", "e", target)[6] == "missed"


def test_a_rival_is_compared_on_the_same_seeds():
    rival = [record(seed, method="msm", scores={"e": e}) for seed, e in enumerate((1, 9, 9))]
    row = accuracy.score_row(
        [record(0, scores={"e": 2}), *rival], "c", "e", Target(rivals=("msm",))
    )
    assert row[6] == "missed"


def test_coverage_needs_an_interval_around_the_truth():
    assert coverage.judge(10, [8, 13], 12) == {"covered": 1, "width": 0.5, "over_exact": 10 / 12}
    assert not coverage.judge(10, [8, 11], 12)["covered"]
    assert not coverage.judge(12, None, 12)["covered"]


def test_an_interval_misses_by_the_factor_that_it_falls_short():
    assert trust.miss(10, 9, 8, 11) == 1 == trust.miss(12, 9, 8, 11.5, widened=1.25)
    assert trust.miss(33, 9, 8, 11) == 3 and trust.miss(2, 9, 8, 11) == 4
    assert trust.miss(10, 9, 8, math.nan) == math.inf


def test_the_shells_quadrature_agrees_with_counting():
    shells = hard_systems.Shells()
    paths = shells.simulate(150, 20_000, 2001, (), 0)
    states = {name: mask.ravel() for name, mask in paths.states.items()}
    frames = Frames(paths.features.reshape(-1, 12), np.arange(151) * 2001, states, dt=paths.dt)
    assert count_transitions(frames).rate == pytest.approx(shells.rate, rel=0.3)
    assert shells.mfpt == pytest.approx(1 / shells.rate, rel=0.03)


def test_the_hard_and_trust_tables_share_their_fits(tmp_path, capsys):
    words = ["--quick", "--seeds", "0", "--cases", "shells_mfpt", "--results", str(tmp_path)]
    hard.main([*words, "--methods", "ours", "msm"])
    assert "| shells_mfpt | 1 | factor | 17.2 |" in capsys.readouterr().out
    trust.main([*words, "--no-run"])
    assert "1 fits, and 0 that failed" in capsys.readouterr().out


def test_every_addition_is_ablated():
    assert set(ablation.WHERE_ADDITIONS_MATTER) == {field.name for field in fields(Additions)}


def test_relaxation_rates_do_not_depend_on_the_closing_lag():
    rate = 0.1 + 0.05j
    for lag in (0.5, 1):
        values = np.exp(-lag * np.array([0, rate]))
        summary = {"eigenvalues": values.real, "eigenvalues_imag": values.imag, "timescales": [10]}
        assert models.relaxation_rates(summary) == pytest.approx([rate])


def test_the_rivals_solve_a_driven_ring_exactly():
    """Every start has three steps forwards and one back, so the counts are exact."""
    sites = np.array([(i, (i + step) % 4) for i in range(4) for step in (1, 1, 1, -1)]).ravel()
    frames = Frames(
        sites[:, None].astype(np.float32), np.arange(0, 33, 2), {"A": sites == 0, "B": sites == 2}
    )
    weights = MarkovStateModel(frames, 1).stationary_weights()
    backwards = MarkovStateModel(rivals.reversed_frames(frames, weights, 1), 1)
    assert backwards.committor(np.array([[1.0], [3.0]])) == pytest.approx([0.75, 0.25])

    angles = sites * math.pi / 2
    basis = np.column_stack([np.ones(32), np.cos(angles), np.sin(angles)])
    assert rivals.galerkin_rates(basis, frames, 1).real == pytest.approx([math.log(2)] * 2)


def test_a_quick_run_prints_its_table(tmp_path, capsys):
    options = ["--cases", "mb_committor", "--methods", "ours", "msm", "oracle", "--seeds", "0"]
    accuracy.main([*options, "--quick", "--results", str(tmp_path)])
    row = next(line for line in capsys.readouterr().out.splitlines() if "| rmse |" in line)
    cells = row.strip("| ").split(" | ")
    others = dict(each.split() for each in cells[-1].split(", "))
    assert float(cells[3]) < 0.3 and float(others["msm"]) < 0.3 and float(others["oracle"]) < 0.3


def test_the_weighted_ensemble_rival_finds_an_easy_rate():
    case = sampling_cases.Plane(MullerBrown(1), [(-0.55, 1.45)])
    rate, _ = sampling_rivals.ensemble_on_committor(case, 3000, seed=0, quick=True)
    assert rate == pytest.approx(case.rate, rel=0.3)
