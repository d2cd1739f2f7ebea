"""Time and private memory at N and 10 N frames of 64 features.

The larger default size needs 11 GB in the temporary folder, for the file and its cache.
"""

import threading
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import psutil

from benchmarks import fitting, runner, tables
from benchmarks.clock import ClockedLoop
from benchmarks.runner import Job, Meter, Record, scratch_file
from benchmarks.tables import Target, by_seed, number, select
from isi_lightning.datamodules import TrajectoryDataModule
from isi_lightning.problems import Committor

FEATURES, RUN_FRAMES = 64, 500
SIZES = {"small": 1, "large": 10}
_RUNS_AT_ONCE, _STEP = 200, 0.02
_SCORES = {
    "frames": Target(),
    "total (s)": Target(11),
    "building pairs (s)": Target(11),
    "fit (s)": Target(11),
    "outer iterations": Target(),
    "an outer iteration (s)": Target(),
    "private memory (MB)": Target(11),
    "private memory before the data (MB)": Target(),
}
_PRIVATE_MB = Target(1500)


def write_double_well(path: Path, n_runs: int, seed: int) -> None:
    """x0 diffuses in V = 3 (x² − 1)² at β = 1, and the other columns are uniform noise."""
    rng = np.random.default_rng(seed)
    header = {"descr": "<f4", "fortran_order": False, "shape": (n_runs, RUN_FRAMES, FEATURES)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for first in range(0, n_runs, _RUNS_AT_ONCE):
            count = min(_RUNS_AT_ONCE, n_runs - first)
            block = rng.random((count, RUN_FRAMES, FEATURES), np.float32)
            x = rng.uniform(-1.3, 1.3, count)
            for frame in range(RUN_FRAMES):
                block[:, frame, 0] = x
                x += -12 * x * (x * x - 1) * _STEP + (2 * _STEP) ** 0.5 * rng.standard_normal(count)
            block.tofile(file)


@contextmanager
def private_memory() -> Iterator[list[float]]:
    """Resident memory that no file backs (Linux's RssAnon), in MB, every 20 ms."""
    process, done, samples = psutil.Process(), threading.Event(), []

    def sample() -> None:
        while True:
            memory = process.memory_info()
            samples.append((memory.rss - getattr(memory, "shared", 0)) / 1e6)
            if done.wait(0.02):
                return

    (thread := threading.Thread(target=sample)).start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def fit(n_frames: int, seed: int, args: Namespace, meter: Meter) -> Record:
    file, clock = scratch_file("double_well.npy"), ClockedLoop()
    write_double_well(file, n_frames // RUN_FRAMES, seed)
    states = {"A": "x0 < -0.9", "B": "x0 > 0.9"}
    data = TrajectoryDataModule(str(file), 4, states=states, cache_dir=scratch_file("cache"))
    with private_memory() as samples:
        with meter:
            data.prepare_data()
            data.setup("fit")
        building = meter.cost["wall"]
        with meter:
            module = fitting.train(data, seed, args.quick, [clock], problem=Committor())
    total = meter.cost["wall"]
    figures = [len(data.frames), total, building, total - building, len(clock.epochs)]
    figures += [median(clock.epochs), max(samples), samples[0]]
    return fitting.outcome(module) | {"scores": dict(zip(_SCORES, figures, strict=True))}


def rows(records: Sequence[Record], case: str) -> Iterator[list[object]]:
    groups = [select(records, case, size) for size in SIZES]
    for score, target in _SCORES.items():
        small, large = (target.median(by_seed(group, score).values() or [None]) for group in groups)
        ratio = large / small if np.isfinite(small) else np.inf
        yield [score, *map(number, (small, large, ratio)), target, target.verdict(ratio)]
        if score == "private memory (MB)":
            limit = f"{_PRIVATE_MB} MB"
            yield ["the same at 10 N", "", number(large), "", limit, _PRIVATE_MB.verdict(large)]
    for label, *cells in zip(tables.COST_COLUMNS, *map(tables.cost, groups), strict=True):
        yield [label, *cells, "", "", ""]


def main(argv: Sequence[str] | None = None) -> None:
    parser = runner.parser(__doc__, ["double_well"], SIZES, [0])
    parser.add_argument("--frames", type=int, default=2_000_000, metavar="N", help="%(default)s")
    args = parser.parse_args(argv)
    n_frames = 4000 if args.quick else args.frames
    args.cases = [case := f"double_well_{n_frames}"]
    fitting.import_everything()
    records = runner.Results("scaling", args).complete(
        Job(case, size, seed, partial(fit, factor * n_frames, seed, args))
        for seed in args.seeds
        for size, factor in SIZES.items()
    )
    header = ["Figure", "N", "10 N", "Ratio", "Target", "Result"]
    print(tables.markdown(header, rows(records, case)))


if __name__ == "__main__":
    main()
