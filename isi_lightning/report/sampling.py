"""What a sampled run's page adds: the estimate by round, and where the starts went."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from isi_lightning.datamodules.sampled import SampledDataModule
from isi_lightning.report.markup import Html, folded, paragraph, picture, section, table
from isi_lightning.views import wording
from isi_lightning.views.canvas import BLUE, GREY, label, panels
from isi_lightning.views.coordinates import Coordinate
from isi_lightning.views.landmarks import Landmarks

_BINS = 50


def rounds(summary: dict[str, Any]) -> Html:
    records, unit = summary["rounds"], summary["time_unit"]
    text = (
        f"{summary['simulated_runs']:,} runs were simulated in {len(records)} rounds, and "
        f"{summary['dropped_runs'] or 'none'} blew up."
    )
    body = [paragraph(text)]
    if measured := [record for record in records if record["rate"]]:
        caption = (
            "Each estimate uses the last nine tenths of the runs until then, and the band is its "
            "95% interval. It should narrow round a level line. In the grey stretch the sampler "
            "explored, and then let its weights settle."
        )
        body.append(picture(rate_plot(measured, unit), caption))
    rows = [
        [
            record["round"],
            wording.time(record["simulated_time"], unit),
            *(f"{record[name]:,}" for name in ("runs", "dropped", "arrivals")),
            wording.rate(record["rate"], unit, record["rate_interval"]) if record["rate"] else "",
        ]
        for record in records
    ]
    heading = ["Round", "Simulated", "Runs", "Dropped", "Arrivals in B", "Rate"]
    return section("The estimate by round", *body, folded("Totals by round", table(heading, rows)))


def starts(data: SampledDataModule, coordinates: Sequence[Coordinate], marks: Landmarks) -> Html:
    caption = (
        "Each bin's share of the starts, from a sample of the runs. The first rounds explore. Once "
        "the states are linked, most starts go where a run's outcome changes the rate most, which "
        "is on the way up the barrier. The rest serve the rate back, and look for other channels."
    )
    return section("Where the starts went", picture(start_maps(data, coordinates, marks), caption))


def start_maps(
    data: SampledDataModule, coordinates: Sequence[Coordinate], marks: Landmarks
) -> list[Figure]:
    rows, is_counted = 2 * np.arange(len(data.notes)), data.notes["weight"] > 0
    points = np.column_stack([each.values(rows) for each in coordinates])
    edges = [np.histogram_bin_edges(column, _BINS) for column in points.T]
    groups = {"Early starts": ~is_counted, "Later starts": is_counted}
    return [
        _density_map(points[among], edges, coordinates, marks, title)
        for title, among in groups.items()
        if among.any()
    ]


def rate_plot(records: list[dict[str, Any]], time_unit: str) -> Figure:
    figure, (panel,) = panels(1)
    span = wording.unit_of_time(records[-1]["simulated_time"], time_unit)
    per = wording.unit_of_rate(records[-1]["rate"], time_unit)
    times = np.array([record["simulated_time"] for record in records]) / span.size
    rates = np.array([record["rate"] for record in records]) / per.size
    bounds = np.array([record["rate_interval"] for record in records], float).T / per.size
    panel.axvspan(0, times[0], color=GREY, alpha=0.15, linewidth=0)
    panel.fill_between(times, *bounds, color=BLUE, alpha=0.2, linewidth=0)
    panel.errorbar(times[-1], rates[-1], np.abs(bounds[:, -1:] - rates[-1]), color=BLUE)
    panel.plot(times, rates, ".-", color=BLUE)
    panel.set_xlim(left=0)
    panel.set_ylim(0, 1.2 * max(min(rates.max(), 3 * rates[-1]), min(bounds[1, -1], 5 * rates[-1])))
    label(panel, span.after("simulated time"), per.name, "Rate from A to B")
    return figure


def _density_map(
    points: np.ndarray,
    edges: list[np.ndarray],
    coordinates: Sequence[Coordinate],
    marks: Landmarks,
    title: str,
) -> Figure:
    figure, (panel,) = panels(1)
    shares, names = np.histogramdd(points, edges)[0] / len(points), [c.label for c in coordinates]
    if len(coordinates) == 1:
        panel.stairs(shares, edges[0], fill=True, color=BLUE, alpha=0.7)
    else:
        mesh = panel.pcolormesh(*edges, np.ma.masked_equal(shares.T, 0), cmap="YlOrBr", norm="log")
        figure.colorbar(mesh, ax=panel)
    label(panel, names[0], "".join(names[1:]) or "share", title)
    marks.draw(panel, coordinates)
    return figure
