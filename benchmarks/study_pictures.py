"""The pictures of the Müller–Brown studies. Each is drawn if any of its fits exist."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import pictures
from benchmarks.models import Case, K
from benchmarks.runner import Record, Results
from benchmarks.study_cases import BY_LAG, BY_SIZE, COMMITTOR_BY_LAG, DEEP, SPECTRUM
from benchmarks.tables import median_of, select

_STYLES = {
    "defaults": {"label": "Defaults", "color": "C0"},
    "l2": {"label": "L² loss", "color": "C1"},
    "richardson": {"label": "Plain Richardson", "color": "C3"},
    "subspace": {"label": "Plain subspace", "color": "C2"},
    "msm": {"label": "MSM", "color": "0.5"},
}
_ERRORS = {"rmse": "RMSE", "logit_rmse": "Logit RMSE"}


@pictures.STYLE
def draw(results: Results, records: Sequence[Record], quick: bool) -> list[Path]:
    records, paths = [record for record in records if "error" not in record], []
    for name, cases, paint in (
        ("mb_spectrum.png", BY_LAG, _spectrum),
        ("mb_committor.png", COMMITTOR_BY_LAG | BY_SIZE, _committor),
        ("mb_deep.png", ["deep"], _deep),
    ):
        if any(record["case"] in cases for record in records):
            paths.append(pictures.save(paint(results, records, quick), results.picture(name)))
    return paths


def _spectrum(results: Results, records: Sequence[Record], quick: bool) -> Any:
    figure, axes = pictures.panels(2, 3)
    rates, exact = SPECTRUM.reference(quick).spectrum(K)
    fits = select(records, f"spectrum_{SPECTRUM.steps}", "defaults")
    for mode, row in enumerate(axes, 1):
        truth = exact[:, mode] / np.sqrt(np.mean(exact[:, mode] ** 2))
        maps = {"grid": truth}
        if fits:
            learned = results.arrays(fits[0])["values"][:, mode]
            maps["learned"] = learned * (learned @ truth) / (learned @ learned)
        limit = np.abs(truth).max()
        for panel, (title, values) in zip(row, maps.items(), strict=False):
            _map(panel, SPECTRUM, quick, values, cmap="PuOr", vmin=-limit, vmax=limit)
            panel.set_title(f"Eigenfunction {mode + 1}, {title}")
    lags = _lags(BY_LAG)
    fine = np.linspace(0, max(lags.values()), 50)
    axes[0, 2].plot(fine, np.exp(-np.outer(fine, rates.real)), "k", linewidth=0.7)
    for score in ("eigenvalue_2", "eigenvalue_3"):
        _curves(axes[0, 2], records, lags, score, ".")
    axes[0, 2].set(xlabel="Lag", ylabel="Eigenvalues 2 and 3", title="Lines are the grid's")
    _curves(axes[1, 2], records, lags, "subspace_distance")
    axes[1, 2].set(xlabel="Lag", ylabel="Subspace distance", xscale="log", ylim=(0, None))
    axes[1, 2].legend()
    return figure


def _committor(results: Results, records: Sequence[Record], quick: bool) -> Any:
    figure, axes = pictures.panels(2, 2)
    sizes = {name: case.n_paths for name, case in BY_SIZE.items()}
    for row, (score, label) in zip(axes, _ERRORS.items(), strict=True):
        for panel, title, x in ((row[0], "Lag", _lags(COMMITTOR_BY_LAG)), (row[1], "Paths", sizes)):
            _curves(panel, records, x, score)
            panel.set(xlabel=title, ylabel=label, xscale="log", ylim=(0, None))
    axes[0, 1].legend()
    return figure


def _deep(results: Results, records: Sequence[Record], quick: bool) -> Any:
    figure, axes = pictures.panels(2, 3)
    grid, colours = DEEP.reference(quick), {"cmap": "coolwarm", "vmin": 0, "vmax": 1}
    a, b = grid.states["A"], grid.states["B"]
    figure.colorbar(_map(axes[1, 0], DEEP, quick, grid.committor(), **colours), label="Committor")
    axes[1, 0].set_title("Grid")
    for panel, method in zip(axes[0], ("richardson", "subspace", "defaults"), strict=True):
        for record in select(records, "deep", method)[:1]:
            _map(
                panel, DEEP, quick, np.where(a | b, b, results.arrays(record)["values"]), **colours
            )
            panel.set_title(_STYLES[method]["label"])
            for curve, score in zip(axes[1, 1:], _ERRORS, strict=True):
                points = [(row["steps"], row[score]) for row in record["trace"]]
                curve.plot(*np.array(points, float).T, **_STYLES[method])
    for curve, (score, label) in zip(axes[1, 1:], _ERRORS.items(), strict=True):
        if select(records, "deep", "msm"):
            curve.axhline(median_of(records, "deep", "msm", score), ls=":", **_STYLES["msm"])
        curve.set(xlabel="Inner steps in all", ylabel=label, ylim=(0, None))
    axes[1, 1].legend()
    return figure


def _lags(cases: dict[str, Case]) -> dict[str, float]:
    return {name: case.lag * case.dt for name, case in cases.items()}


def _curves(
    panel: Any, records: Sequence[Record], x: dict[str, Any], score: str, line: str = ".-"
) -> None:
    for method, style in _STYLES.items():
        if names := [name for name in x if select(records, name, method)]:
            values = [median_of(records, name, method, score) for name in names]
            panel.plot([x[name] for name in names], values, line, **style)


def _map(panel: Any, case: Case, quick: bool, values: np.ndarray, **style: Any) -> Any:
    """One bin for each of the grid's sites."""
    xy = case.reference(quick).positions
    sites = [np.unique(column) for column in xy.T]
    edges = [np.append(s, 2 * s[-1] - s[-2]) - (s[1] - s[0]) / 2 for s in sites]
    return pictures.mean_map(panel, xy, values, edges, **style)
