"""``isi report``: one page that says whether to trust a run."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a run folder, or one of its checkpoints")
    add(
        "--coordinates",
        metavar="A,B",
        help="one or two to draw on: columns, features, pc1, committor, or expressions such as "
        "phi2,psi2",
    )


def run(args: argparse.Namespace) -> None:
    from isi_lightning.report.writing import write_report
    from isi_lightning.runs import load

    written = write_report(load(args.run), coordinates=args.coordinates)
    print(written.headline, *(f"  {concern}" for concern in written.concerns), sep="\n")
    for path in written.files:
        print(f"Wrote {path}")
