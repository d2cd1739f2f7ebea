"""``isi``. A command's module is imported when it is chosen, and torch only once it runs."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

from isi_lightning import __version__
from isi_lightning.cli.messages import plain_messages

# Each module has add_arguments(parser) and run(args).
_COMMANDS = {
    "committor": ("short", "the chance of reaching B before A"),
    "mfpt": ("short", "the mean first passage time to B"),
    "spectrum": ("short", "the slowest modes and their timescales"),
    "rate": ("short", "the rate from A to B, and the states' populations"),
    "states": ("states", "the metastable states, and the rates between them"),
    "sample": ("sample", "simulate where it helps most, for a rare rate"),
    "inspect": ("inspect", "show what a fit would read from files"),
    "scan": ("scan", "repeat a calculation at several lags"),
    "apply": ("apply", "evaluate a run on trajectories"),
    "report": ("report", "write a page that says whether to trust a run"),
    "export": (
        "export",
        "write a run as TorchScript for PLUMED, or frames to look at or start from",
    ),
    "simulate": ("simulate", "make data to learn from"),
    "fit": ("configured", "train as a config describes"),
    "validate": ("configured", "score a checkpoint on the held-out data"),
    "test": ("configured", "score a checkpoint on the test data"),
    "predict": ("configured", "evaluate a checkpoint on a config's data"),
}
_MAY_START_WITH_MINUS = (
    "--A",
    "--B",
    "--weights",
    "--equilibrium-weights",
    "--lag",
    "--budget",
    "--dt",
    "--missing",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status. Help and usage errors raise ``SystemExit``."""
    words = _attach_values(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="isi",
        description="Slow modes, committors, first passage times and rates from short "
        "trajectories, by inexact subspace iteration.",
        epilog="isi COMMAND --help describes a command.",
    )
    parser.add_argument("--version", action="version", version=f"isi-lightning {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module_name, text) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
        )
        if words[:1] == [name]:
            chosen, module = command, import_module(f"{__name__}.{module_name}")
            chosen.set_defaults(command=name)
            module.add_arguments(chosen)
    args, others = parser.parse_known_args(words)
    if "words" in args:  # the command has a parser of its own
        args.words = words[1:]
    elif others:
        chosen.error(f"unrecognized arguments: {' '.join(others)}")
    with plain_messages() as outcome:
        module.run(args)
    return outcome.status


def _attach_values(words: Sequence[str]) -> list[str]:
    """argparse would take the expression in ``--A -1<x0`` for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _MAY_START_WITH_MINUS and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined
