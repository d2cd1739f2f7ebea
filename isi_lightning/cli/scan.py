"""``isi scan``: a run's calculation repeated at other lags."""

import argparse
from pathlib import Path

from isi_lightning.cli import allowing
from isi_lightning.errors import InputError
from isi_lightning.storage.atomic import write_whole


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a run folder")
    add("--lags", help="such as 1ps,2ps,5ps, or frames (1/4 to 4 times the run's lag)")
    allowing.add_option(parser)


def run(args: argparse.Namespace) -> None:
    from isi_lightning.cli.refit import refit
    from isi_lightning.datamodules.ingest.checks import check_lag
    from isi_lightning.datamodules.readers.units import lag_in_frames, show_time
    from isi_lightning.report import curves
    from isi_lightning.runs import load
    from isi_lightning.runs.training_data import training_data
    from isi_lightning.views import canvas, scans
    from isi_lightning.workflows import lag_scan

    if args.run.is_file():
        raise InputError(f"{args.run} is a file: give the run's folder")
    fitted = load(args.run, allow_plugins=args.allow_plugin)
    if fitted.summary.get("problem") == "states":
        raise InputError(f"{args.run} holds found states, and isi states compares the lags itself")
    if "simulated_time" in fitted.summary:
        raise InputError(f"the rate of {args.run} was sampled, and does not depend on a lag")
    data = training_data(fitted)
    frames, own = data.frames, data.lag_frames
    lags = lag_scan.default_lags(frames, own)
    if args.lags is not None:
        asked = (lag_in_frames(lag, frames.dt, frames.time_unit) for lag in args.lags.split(","))
        lags = sorted({own, *asked})
    check_lag(frames, lags[-1])
    if len(lags) < 2:
        raise InputError(f"there is no lag to compare with that of {args.run}: give --lags")
    runs = {own: fitted}
    for lag in (lag for lag in lags if lag != own):
        folder = fitted.home / "scan" / f"lag-{lag}"
        print(f"Lag {show_time(lag * frames.dt, frames.time_unit)}: {folder}", flush=True)
        refit(fitted.home, folder, lag, data.identity())
        runs[lag] = load(folder)
    scan = lag_scan.compare_lags(runs, frames)
    lag_scan.write_scan(fitted, scan)
    picture = fitted.home / "scan.png"
    write_whole(picture, canvas.png(curves.scan_plot(scan)))
    table = scans.table(scan)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print(*("\n" + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table), sep="")
    print(f"\n{scans.advice(scan)}\nPlot: {picture}")
