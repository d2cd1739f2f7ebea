"""The report's page, and the files that go with it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from isi_lightning.analysis.diagnosis import Diagnosis, NotFinite, diagnose
from isi_lightning.analysis.frame_list import locate, write_frame_list
from isi_lightning.datamodules.base import PairDataModule
from isi_lightning.datamodules.sampled import SampledDataModule
from isi_lightning.errors import InputError
from isi_lightning.report import markup, opening, sampling, sections
from isi_lightning.report.states import states_page
from isi_lightning.report.verdict import judge
from isi_lightning.runs import Run
from isi_lightning.runs.bare_run import BareRun
from isi_lightning.runs.config import datamodule_of, read_config
from isi_lightning.runs.states_run import StatesRun
from isi_lightning.runs.training_data import training_data
from isi_lightning.storage.atomic import whole_file, write_whole
from isi_lightning.views import names
from isi_lightning.views.coordinates import Coordinates
from isi_lightning.views.excerpt import sample_rows
from isi_lightning.views.landmarks import Landmarks
from isi_lightning.workflows.lag_scan import read_scan

FORMAT_VERSION = 1
_TITLES = {"mfpt": "Mean first passage time"}


@dataclass(frozen=True)
class Report:
    """The verdict, and the files written, the page first."""

    headline: str
    concerns: list[str]
    files: list[Path]


def write_report(
    run: Run, data: PairDataModule | None = None, coordinates: str | None = None
) -> Report:
    """Write ``report.html`` and its data files in the run's folder.

    Args:
        data: the training data; by default they are read as the run's config says.
        coordinates: one or two to draw on, as in ``"phi2,psi2"``.
    """
    if isinstance(run, StatesRun):
        verdict, page = states_page(run, data, coordinates)
        write_whole(path := run.home / "report.html", page.encode(errors="replace"))
        return Report(
            verdict.headline, [*verdict.concerns, *filter(None, [verdict.caveat])], [path]
        )
    if isinstance(run, BareRun):
        return _bare_report(run, data, coordinates)
    found, missing = None, ""
    try:
        data = data or training_data(run)
    except InputError as error:
        missing = f"The training data cannot be used, so the checks are left out: {error}"
    try:
        found = diagnose(run, data, coordinates) if data else None
    except NotFinite:
        missing = "The solution is not finite, so the checks are left out."
    scan = read_scan(run)
    verdict = judge(run.summary, found, scan)
    notes, cautions = [missing] if missing else [], run.summary.get("cautions", ())
    problem = run.summary.get("problem", run.solution.problem.name)
    title = f"{_TITLES.get(problem, names.capitalised(names.function(problem)))}: "
    title += run.home.resolve().name
    body = [markup.tag("h1", title), opening.verdict(verdict, cautions), opening.numbers(run)]
    body += map(markup.warning, notes)
    files = [run.home / "report.html"]
    is_sampled = "simulated_time" in run.summary
    body += [sampling.rounds(run.summary)] if is_sampled else []
    if isinstance(data, SampledDataModule) and found:
        body.append(sampling.starts(data, found.coordinates, sections.landmarks(found)))
    if data and found:
        body += _checks(run, data, found)
    body += [*([] if is_sampled else [sections.lag_scan(run, scan)]), sections.convergence(run)]
    if data and found:
        places = locate(data, found.thin.picks) if found.thin else []
        body += [] if is_sampled else [sections.thin_data(found, places)]
        body.append(sections.sensitivity(found))
        files += _write_data(run.home, found, places, data.frames.time_unit)
    page = markup.document(title, *body, sections.settings(run))
    # A file's name need not be valid Unicode.
    write_whole(files[0], page.encode(errors="replace"))
    if found and found.profiles and not found.sound_free_energy:
        notes.append("The free energy profiles cannot be trusted; the page says why.")
    remarks = [*filter(None, [verdict.caveat]), *cautions, *notes]
    return Report(verdict.headline, [*verdict.concerns, *remarks], files)


def _bare_report(run: BareRun, data: PairDataModule | None, coordinates: str | None) -> Report:
    verdict, title = judge(run.summary, None, None), f"Rate: {run.home.resolve().name}"
    cautions = run.summary.get("cautions", ())
    body = [markup.tag("h1", title), opening.verdict(verdict, cautions), opening.numbers(run)]
    body.append(sampling.rounds(run.summary))
    try:
        data = data or run.data or datamodule_of(read_config(run.home), run.home)
        data.setup("predict")  # a state may be empty
    except InputError as error:
        data = None
        body.append(markup.warning(f"The runs cannot be read, so they are not drawn: {error}"))
    if isinstance(data, SampledDataModule):
        offered, rows = Coordinates(data, {}), sample_rows(len(data.frames), 20_000)
        chosen = offered.default([]) if coordinates is None else offered.parse(coordinates)
        marks = Landmarks(rows, {n: mask[rows] for n, mask in data.frames.states.items()}, None)
        body.append(sampling.starts(data, chosen, marks))
    page = markup.document(title, *body)
    write_whole(path := run.home / "report.html", page.encode(errors="replace"))
    return Report(verdict.headline, [*verdict.concerns, *cautions], [path])


def _checks(run: Run, data: PairDataModule, found: Diagnosis) -> list[markup.Html]:
    unit = data.frames.time_unit
    body = [sections.solution(found, unit)]
    if found.profiles:
        body.append(sections.profiles(found, unit))
        if isinstance(data, SampledDataModule) and run.summary.get("reverse_doubts"):
            body.append(markup.warning("The rate back is in doubt, and so is B's side of these."))
    body.append(sections.chapman_kolmogorov(found, data.lag_frames * data.frames.dt, unit))
    is_sampled = isinstance(data, SampledDataModule)  # its runs end long before their outcome
    if run.solution.problem.name in ("committor", "mfpt") and not is_sampled:
        body.append(sections.calibration(found, unit))
    return body


def _write_data(
    folder: Path, found: Diagnosis, places: list[tuple[str, int]], time_unit: str
) -> list[Path]:
    files = []
    if thin := found.thin:
        files.append(folder / sections.RESTARTS)
        columns = {"variance_share": thin.pick_share, "pair_share": thin.pick_pairs}
        columns |= {each.name: each.values(thin.picks) for each in found.coordinates}
        write_frame_list(files[-1], places, columns)
    if found.profiles:
        files.append(folder / sections.PROFILES)
        axes = [each.name for each in found.coordinates]
        arrays: dict = {"format_version": FORMAT_VERSION, "names": axes, "time_unit": time_unit}
        arrays |= {key: getattr(found, key) for key in ("sound_free_energy", "sound_current")}
        for view, profile in found.profiles:
            suffix = f"_{axes.index(view[0].name)}" if len(view) == 1 else ""
            for key in (
                "probability",
                "free_energy",
                "current",
                "free_energy_error",
                "current_error",
            ):
                if (values := getattr(profile, key)) is not None:
                    arrays[key + suffix] = np.squeeze(values)
            if suffix:
                arrays[f"edges{suffix}"] = profile.edges[0]
        with whole_file(files[-1]) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)
    return files
