"""``isi export``: a run as TorchScript with its PLUMED input, or chosen frames."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from isi_lightning.cli import allowing
from isi_lightning.cli.short import whole
from isi_lightning.errors import InputError, warn

if TYPE_CHECKING:
    from isi_lightning.runs import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", type=Path, metavar="RUN", help="a run folder, or one of its checkpoints")
    add("--overwrite", action="store_true", help="replace files that exist")
    allowing.add_option(parser)
    add = parser.add_argument_group("the model").add_argument
    add("--out", type=Path, metavar="FILE", help="a TorchScript file, such as model.ptc")
    add("--logit", action="store_true", help="give log(q / (1 - q)) in place of a committor q")
    add("--part", help="for a rate: committor (the default), stationary or backward_committor")
    add = parser.add_argument_group("the frames with a committor near 1/2").add_argument
    add("--transition-states", type=Path, metavar="FILE", help="a trajectory (ts.pdb), or a .csv")
    add("--width", type=float, default=0.1, help="the most that q may differ from 1/2 (0.1)")
    add("--frames", type=whole(1), default=100, metavar="N", help="the most to write (100)")
    add = parser.add_argument_group("found states").add_argument
    add("--structures", type=Path, metavar="DIR", help="a folder for typical frames of each state")
    add = parser.add_argument_group("the frames to simulate more from").add_argument
    add("--restarts", type=Path, metavar="DIR", help="a folder for the starts that would help most")
    add("--n", type=whole(1), metavar="N", help="how many starts (20)")


def run(args: argparse.Namespace) -> None:
    outputs = [path for path in (args.out, args.transition_states) if path]
    if args.n and not args.restarts:
        raise InputError("--n counts the starts of --restarts DIR; other frames take --frames")
    if not (outputs or args.structures or args.restarts):
        raise InputError(
            "give --out model.ptc, --transition-states ts.pdb, --restarts DIR or --structures DIR"
        )
    if (args.logit or args.part) and not args.out:
        raise InputError("--logit and --part describe a model: give --out model.ptc")
    if not 0 < args.width < 0.5:
        raise InputError(f"--width must lie between 0 and 0.5, not {args.width:g}")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise InputError(f"the model and the frames cannot both be written to {args.out}")
    for path in outputs:
        if path.exists() and not args.overwrite:
            raise InputError(f"{path} exists: choose another name, or pass --overwrite")

    from isi_lightning.runs import load

    fitted = load(args.run, allow_plugins=args.allow_plugin)
    if args.out:
        _write_model(fitted, args)
    if args.transition_states:
        _write_transition_states(fitted, args.transition_states, args.width, args.frames)
    if args.structures:
        from isi_lightning.export.structures import write_structures

        for path in write_structures(fitted, args.structures, args.frames, args.overwrite):
            print(f"# Wrote {str(path)!r}.")
    if args.restarts:
        from isi_lightning.export.restarts import DEFAULT_STARTS, write_restarts

        written = write_restarts(fitted, args.restarts, args.n or DEFAULT_STARTS, args.overwrite)
        print(*(f"# {line}" for line in written.notes), sep="\n")


def _write_model(fitted: "Run", args: argparse.Namespace) -> None:
    from isi_lightning.export import export_torchscript, plumed_input

    exported = export_torchscript(fitted, args.out, args.logit, args.part)
    if (status := fitted.summary.get("status")) != "converged":
        warn(f"the run's status is {status}; see isi report")
    # All but PLUMED's own lines are comments, so the output can be appended to plumed.dat.
    print(f"# Wrote {str(args.out)!r}.\n# Inputs, in order:")
    for i, (item, unit) in enumerate(zip(exported.inputs, exported.units, strict=True)):
        print(f"#   {i}  {item.name!r} ({unit})")
    print("# Outputs:", *(f"#   {i}  {name}" for i, name in enumerate(exported.outputs)), sep="\n")
    text = plumed_input(exported, fitted.encoder, args.out.name)
    print(text or "# No PLUMED input is offered: that needs table, backbone or distance features.")


def _write_transition_states(fitted: "Run", path: Path, width: float, most: int) -> None:
    from isi_lightning.analysis.frame_list import locate, write_frame_list
    from isi_lightning.datamodules.ingest.sources import list_sources
    from isi_lightning.datamodules.molecules.frame_files import write_frames
    from isi_lightning.export import find_transition_states
    from isi_lightning.runs.training_data import training_data
    from isi_lightning.views.excerpt import values_of

    if "committor" not in fitted.solutions:
        raise InputError(f"transition states need a committor, and {fitted.folder} holds none")
    topology = fitted.encoder and fitted.encoder.topology
    is_list = path.suffix.lower() == ".csv"
    if topology is None and not is_list:
        raise InputError(f"the data of {fitted.folder} hold no structures: name a .csv file")
    data = training_data(fitted)
    sources = list_sources(data.files) if hasattr(data, "files") else []
    if any(path.resolve() == Path(source.label).resolve() for source in sources):
        raise InputError(f"the frames would replace the training file {path}")
    committor = values_of(fitted.solutions["committor"], data.frames)
    rows = find_transition_states(committor, len(data.frames), width, most)
    if not len(rows):
        raise InputError(f"no frame has a committor within {width:g} of 1/2: raise --width")
    if is_list:
        write_frame_list(path, locate(data, rows), {"committor": committor(rows)})
    else:
        write_frames(locate(data, rows), path, topology)
    print(f"# Wrote {len(rows)} frames with q within {width:g} of 1/2 to {str(path)!r}.")
