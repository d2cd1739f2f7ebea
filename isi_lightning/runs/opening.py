"""``load``: a run of whichever kind its folder holds."""

from collections.abc import Iterable
from pathlib import Path

import torch

from isi_lightning.runs.bare_run import BareRun
from isi_lightning.runs.layout import Layout
from isi_lightning.runs.run import Run, open_solution
from isi_lightning.runs.states_run import StatesRun
from isi_lightning.runs.storage import check_version, read_json
from isi_lightning.storage.allowed import allow


def load(
    path: str | Path,
    network: torch.nn.Module | None = None,
    allow_plugins: str | Iterable[str] = (),
) -> Run:
    """Open a run folder, or one of its checkpoints.

    Args:
        network: if the run was made with a plain torch module, one of the same form.
        allow_plugins: modules to import, whose plugins the run may then use. Those that are
            imported already need not be named.
    """
    allow(allow_plugins)
    layout = Layout(path)
    if layout.summary.is_file():
        summary = read_json(layout.summary, dict)
        if summary.get("problem") == "states" and not layout.solution.exists():
            check_version(summary.get("format_version"), layout.summary)
            return StatesRun.open(layout, summary)
        if "simulated_time" in summary and not layout.solution.exists():
            check_version(summary.get("format_version"), layout.summary)
            return BareRun(layout.folder, summary)
    return open_solution(layout, network)
