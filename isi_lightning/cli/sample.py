"""``isi sample``: simulate where it helps most, for a rate."""

import argparse
import os
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context, parent_process
from typing import Any

from isi_lightning.cli.short import whole
from isi_lightning.cli.start import quick_imports
from isi_lightning.errors import InputError, InputWarning

_FEWEST_TASKS = 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--start", nargs="+", metavar="FILE", required=True, help="in A, and in B if you have one")
    add("--A", metavar="EXPR", required=True, help='a state, such as "-175 < phi2 < -60"')
    add("--B", metavar="EXPR", required=True, help="the target")
    add("--budget", required=True, help="all the simulated time, such as 50ns")
    add("--precision", type=float, metavar="SHARE", help="stop once the rate is known this well")
    add("--out", metavar="RUN", required=True, help="the folder to write")
    again = parser.add_mutually_exclusive_group().add_argument
    again("--resume", action="store_true", help="go on with RUN, perhaps with a larger budget")
    again("--overwrite", action="store_true", help="replace the run in RUN")

    add = parser.add_argument_group("OpenMM").add_argument
    add("--system", metavar="XML", help="a serialised System")
    add("--integrator", metavar="XML", help="a serialised Integrator")
    add("--dt", help="the time between frames (25 steps, or one for every 50 atoms)")
    add("--platform", help="such as CUDA or CPU (the fastest for the system's size)")
    add("--property", action="append", default=[], metavar="NAME=VALUE", help="of the platform")
    add = parser.add_argument_group("another engine").add_argument
    add("--engine", metavar="CLASS", help="an Engine that takes no arguments, as module.Class")

    add = parser.add_argument_group("features").add_argument
    add("--features", help="as for isi rate (distances for up to 25 atoms, else auto)")
    add("--selection", help="the atoms to featurise, as an mdtraj selection")
    add("--columns", metavar="A,B", help="the columns of another engine to use as features")
    add = parser.add_argument_group("machine").add_argument
    add("--seed", type=whole(0, 2**32 - 1), default=0, metavar="N", help="(0)")
    add("--devices", type=whole(1, 1024), metavar="N", help="GPUs (1), else processes (all cores)")


def run(args: argparse.Namespace) -> None:
    from isi_lightning.datamodules.readers import existing

    for file in filter(None, [args.system, args.integrator, *args.start]):
        existing(file)
    engine, starts = _openmm(args) if args.engine is None else _plugin(args)
    uses_gpu = getattr(engine, "uses_gpu", False)
    workers = args.devices or (1 if uses_gpu else _cores())
    if getattr(engine, "platform", None) == "CPU":
        engine.properties.setdefault("Threads", str(max(1, _cores() // workers)))
    with quick_imports():
        from isi_lightning.cli.conclusion import conclusion
        from isi_lightning.workflows.sample import sample

    names = "budget", "out", "precision", "resume", "overwrite", "seed"
    options = {name: getattr(args, name) for name in (*names, "features", "selection", "columns")}
    options |= {"states": {"A": args.A, "B": args.B}, "progress": True}
    options["tasks"] = -(-_FEWEST_TASKS // workers) * workers
    warnings.filterwarnings("ignore", "the status is", InputWarning)  # the conclusion says it
    try:
        with _pool(workers, uses_gpu) as executor:
            found = sample(engine, starts, executor=executor, **options)
    except BrokenExecutor:
        raise InputError("a simulation's process died. Add --resume to go on") from None
    except KeyboardInterrupt:
        print("isi: stopped. Add --resume to go on from the last whole round", file=sys.stderr)
        raise SystemExit(130) from None
    print(f"\n{conclusion(found.summary)}\n\n{'Run:':<13}{found.folder}")
    print(f"{'Next:':<13}{shlex.join(['isi', 'report', str(found.folder)])}", flush=True)


def _openmm(args: argparse.Namespace) -> tuple[Any, Any]:
    from isi_lightning.sampling.openmm_engine import OpenMMEngine

    if not (args.system and args.integrator):
        raise InputError("give --system and --integrator, or --engine")
    if wrong := [text for text in args.property if "=" not in text]:
        raise InputError(f"--property takes NAME=VALUE, such as Precision=mixed, not {wrong[0]!r}")
    properties = dict(text.split("=", 1) for text in args.property)
    engine = OpenMMEngine(args.system, args.integrator, args.dt, args.platform, properties)
    return engine, args.start


def _plugin(args: argparse.Namespace) -> tuple[Any, Any]:
    from isi_lightning.datamodules.readers import read
    from isi_lightning.sampling.engine import Engine
    from isi_lightning.storage import plugins

    if args.system or args.integrator or args.dt or args.platform or args.property:
        raise InputError("--system, --integrator, --dt, --platform and --property are for OpenMM")
    rows = [row.ravel() for file in args.start for chunk in read(file) for row in chunk.values]
    return plugins.create(args.engine, Engine), rows


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _pool(workers: int, uses_gpu: bool) -> Iterator[Executor | None]:
    if workers == 1:
        yield None
        return
    context = get_context("spawn")  # a forked process would inherit torch's threads, and the lock
    devices = context.SimpleQueue() if uses_gpu else None
    for number in range(workers) if devices else ():
        devices.put(number)  # type: ignore[union-attr]
    pool = ProcessPoolExecutor(workers, context, _prepare_worker, (devices,))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _prepare_worker(devices: Any) -> None:
    from isi_lightning.sampling.openmm_engine import take_device

    def follow_parent() -> None:
        parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers it
    threading.Thread(target=follow_parent, daemon=True).start()
    if devices:
        take_device(devices)
