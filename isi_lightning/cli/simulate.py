"""``isi simulate``: make data to learn from. Nothing heavy is imported until it runs."""

import argparse
from pathlib import Path

_STOPS = {"AB": ("A", "B"), "A": ("A",), "B": ("B",), "none": ()}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    systems = parser.add_subparsers(dest="system", required=True, metavar="mb|aib9")

    mb = systems.add_parser("mb", help="short paths on the Müller-Brown potential")
    add = mb.add_argument
    add("--out", type=Path, required=True, help="an .npz file, or .npy for the bare array")
    add("--beta", type=float, default=2.0, help="inverse temperature (%(default)s)")
    add("--deep", action="store_true", help="use the potential with a deep intermediate")
    add("--paths", type=int, default=50_000, help="number of paths (%(default)s)")
    add("--steps", type=int, default=100, help="steps of 0.001 in a path (%(default)s)")
    add("--frames", type=int, default=5, help="frames saved, the start included (%(default)s)")
    add("--stop", choices=list(_STOPS), default="AB", help="states that stop a path (%(default)s)")
    add("--seed", type=int, default=0, help="(%(default)s)")
    add("--overwrite", action="store_true", help="replace the file if it exists")

    aib9 = systems.add_parser("aib9", help="molecular dynamics of the AIB9 peptide (needs OpenMM)")
    add = aib9.add_argument
    add("--out", type=Path, required=True, help="a folder for aib9.pdb and run-NN.xtc")
    add("--runs", type=int, default=24, help="number of runs (%(default)s)")
    add("--length", default="1ns", help="of each run (%(default)s)")
    add("--interval", default="10ps", help="time between frames (%(default)s)")
    add("--equilibration", default="20ps", help="time run before the first frame (%(default)s)")
    add("--temperature", type=float, default=550.0, help="in kelvin (%(default)s)")
    add("--seed", type=int, default=0, help="(%(default)s)")
    add("--platform", help="an OpenMM platform, such as CPU or CUDA (the fastest)")
    add("--resume", action="store_true", help="make the runs that the folder still lacks")


def run(args: argparse.Namespace) -> None:
    if args.system == "mb":
        from isi_lightning.cli.simulate_mb import simulate_mb

        simulate_mb(args, _STOPS[args.stop])
    else:
        from isi_lightning.cli.simulate_aib9 import simulate_aib9

        simulate_aib9(args)
