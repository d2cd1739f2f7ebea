"""The sections of the page below its opening, each as markup."""

import shlex
from pathlib import PurePath
from typing import Any

from isi_lightning.analysis.chapman_kolmogorov import TOLERANCE, Check
from isi_lightning.analysis.diagnosis import Diagnosis
from isi_lightning.errors import InputError
from isi_lightning.report import curves, maps
from isi_lightning.report.markup import (
    Html,
    folded,
    note,
    paragraph,
    picture,
    section,
    table,
    tag,
    warning,
)
from isi_lightning.report.verdict import FAIR_SHARE
from isi_lightning.runs import Run
from isi_lightning.runs.config import config_text
from isi_lightning.runs.layout import Layout
from isi_lightning.views import names, scans, wording
from isi_lightning.views.landmarks import Landmarks
from isi_lightning.views.maps import solution_maps
from isi_lightning.views.wording import number

RESTARTS, PROFILES = "restart_frames.csv", "profiles.npz"
_MOST_LISTED = 10
_CHOICES = {
    "k": "Functions in the subspace",
    "iterations": "Subspace iterations",
    "refinement": "Richardson iterations",
    "closing_lag_frames": "Lag of the last solve (frames)",
    "memory": "Parts of the lag, for memory",
    "regularisation": "Strength of regularisation",
}


def convergence(run: Run) -> Html:
    if not run.history:
        return section("Convergence", note("No iteration has finished."))
    stages = dict.fromkeys((record["part"], record["stage"]) for record in run.history)
    caption = (
        "The change should fall. The residual holds the noise of the dynamics, so it levels off; "
        "a held-out residual that climbs away from the other shows overfitting."
    )
    if len(stages) > 1:
        spans = (
            f"{names.function(stage)} for the {names.function(part)}" for part, stage in stages
        )
        caption += f" Between the dotted lines: {'; '.join(spans)}."
    figures = curves.convergence_plots(run.history, run.summary.get("time_unit", ""))
    return section("Convergence", picture(figures, caption))


def solution(found: Diagnosis, time_unit: str) -> Html:
    functions, marks = found.functions, landmarks(found)
    if len(functions) == 3:  # a rate's other two functions matter only as far as its current does
        main, others = {"committor": functions["committor"]}, dict(list(functions.items())[1:])
    else:
        main, others = functions, {}
    caption = f"{len(found.rows):,} frames."
    if "committor" in functions:
        caption += (
            " The committor q is the chance of reaching B before A. A dashed line marks where the "
            "frames' mean q is ½, if these axes show that."
        )
    if found.states:
        how = "outlined" if len(found.coordinates) == 2 else "shaded"
        caption += f" A state is {how} where most frames are in it."
    caption += " The option --coordinates chooses other axes."
    body = [picture(solution_maps(main, found.coordinates, marks, time_unit), caption)]
    if others and found.sound_current:
        text = (
            "The stationary weight turns the sampled frames into the steady state: 0 on this scale "
            "means no change. The backward committor is the chance of having come from A."
        )
        figures = solution_maps(others, found.coordinates, marks, time_unit)
        body.append(folded("Stationary weight and backward committor", picture(figures, text)))
    return section("Solution", *body)


def profiles(found: Diagnosis, time_unit: str) -> Html:
    marks, body = landmarks(found), []
    if not found.sound_free_energy:
        text = (
            "These profiles cannot be trusted, and may be several kT off. They rest on the "
            "network's stationary weights, which cannot resolve a passage this rare or this thinly "
            "sampled, so the rates were counted without them. For sound profiles, give isi rate "
            "--equilibrium-weights."
        )
        body.append(warning(text))
    for view, profile in found.profiles:
        figures = [maps.free_energy_map(profile, view, marks, found.sound_free_energy)]
        caption = f"On {' and '.join(each.title or each.name for each in view)}."
        if profile.free_energy_error is not None:
            caption += " Bands are 95% intervals; the free energy's is relative to its minimum."
        if found.sound_current:
            figures.append(maps.current_map(profile, view, marks, time_unit))
            caption += (
                " The arrows follow the net flow of paths on their way from A to B."
                if len(view) == 2
                else " The current is the net number of paths from A to B that pass to the right."
            )
        body.append(picture(figures, caption))
    if not found.sound_current:
        body.append(note("The reactive current is left out: the committor's noise would swamp it."))
    title = "Free energy and reactive current" if found.sound_current else "Free energy"
    return section(title, *body, note(f"The numbers are in {PROFILES}."))


def calibration(found: Diagnosis, time_unit: str) -> Html:
    title, result = "Calibration on held-out runs", found.calibration
    if result is None or not len(result.predicted):
        return section(title, note("Too few held-out runs reach a state."))
    if result.brier is None and result.seen < 0.5:
        text = f"The runs are too short: only {result.seen:.0%} of the waits end within them."
        return section(title, note(text))
    if result.brier:
        text = "The mean squared error of the predicted outcome (the Brier score) is "
        text += "{:.3g}, against {:.3g} for the best constant.".format(*result.brier)
        figure = curves.calibration_plot(
            result, "predicted committor", "share that reaches B first"
        )
    else:
        predicted, observed = (wording.time(each, time_unit) for each in result.overall)
        text = f"Mean predicted time {predicted}, observed {observed}."
        unit = wording.unit_of_time(result.predicted.max(), time_unit)
        figure = curves.calibration_plot(result, "predicted MFPT", "observed", unit)
    text += f" The outcome is seen for {result.seen:.0%} of frames, in {result.events:,} arrivals."
    caption = "Bars are two standard errors."
    if result.seen < FAIR_SHARE:
        caption += (
            " Many runs end before their outcome, which favours the quick outcomes, so even an "
            "exact solution may leave the diagonal. The verdict does not use this plot."
        )
    return section(title, paragraph(text), picture(figure, caption))


def chapman_kolmogorov(found: Diagnosis, lag: float, time_unit: str) -> Html:
    title = "Chapman–Kolmogorov check"
    if not found.checks:
        return section(title, note("The runs are too few or too short."))
    text = (
        "What was fitted at the lag must hold at its multiples too. Lines are predicted, and "
        "points are measured. A point fails, and is crossed out, outside its band: the noise "
        f"(at 99%) plus {TOLERANCE:.0%} of the solution's range."
    )
    first, *others = found.checks
    failed = [check for check in others if not check.passed]
    body = [_check(check, lag, time_unit) for check in (first, *failed)]
    if rest := [_check(check, lag, time_unit) for check in others if check.passed]:
        body.append(folded("On held-out runs, which the network never saw: no point fails", *rest))
    return section(title, paragraph(text), *body)


def _check(check: Check, lag: float, time_unit: str) -> Html:
    outcome = "fails" if not check.passed else "passes" if check.longest else "is too noisy to tell"
    runs = "held-out runs" if check.is_held_out else "all runs"
    caption = f"On {runs}, the check of the {check.quantity} {outcome}."
    if check.is_self_evident:
        caption += " Each colour has the paths from one range of values."
    if (check.by_past & (check.noise > 0).any(1)).any():
        caption += (
            " The second plot has paths from the middle ranges, split by whether the value rose or "
            "fell just before. That must make no difference."
        )
    return picture(curves.check_plots(check, lag, time_unit), caption)


def lag_scan(run: Run, scan: dict[str, Any] | None) -> Html:
    if scan is None:
        command = tag("code", shlex.join(["isi", "scan", str(run.home)]))
        return section("Lag scan", paragraph("None has been made: ", command))
    heading, *rows = scans.table(scan)
    figure = picture(
        curves.scan_plot(scan), "Bars are 95% intervals. Hollow points did not converge."
    )
    return section("Lag scan", paragraph(scans.advice(scan)), figure, table(heading, rows))


def thin_data(found: Diagnosis, places: list[tuple[str, int]]) -> Html:
    title, thin = "Where the data are thin", found.thin
    if thin is None:
        return section(title, note("There are too few pairs to say."))
    text = (
        f"Half of the statistical error's variance comes from {thin.concentration:.1%} of the "
        f"pairs. New short runs would help most from the {len(places)} frames in {RESTARTS}, "
        "which isi export --restarts writes whole."
    )
    caption = "The need is a region's share of the variance over its share of the pairs."
    caption += " Circles mark the frames to start from."
    columns: dict[str, list] = {
        "File": _short_names([file for file, _ in places]),
        "Frame": [frame for _, frame in places],
        "Variance": [f"{share:.1%}" for share in thin.pick_share],
        "Pairs": [f"{share:.2%}" for share in thin.pick_pairs],
    }
    if not any(columns["File"]):
        del columns["File"]
    heading = [*columns, *(each.label for each in found.coordinates)]
    positions = (map(number, each.values(thin.picks)) for each in found.coordinates)
    rows = list(zip(*columns.values(), *positions, strict=True))
    figure = picture(maps.thin_data_map(thin, found.coordinates, landmarks(found)), caption)
    return section(title, paragraph(text), figure, table(heading, rows[: _MOST_LISTED // 2]))


def sensitivity(found: Diagnosis) -> Html:
    scale = 8 / (found.ranking[0][1] or 1.0)
    rows = [
        (name, f"{share:.1%}", tag("span", kind="bar", style=f"width: {scale * share:.2f}rem"))
        for name, share in found.ranking[:_MOST_LISTED]
    ]
    text = (
        "Each input's share of the solution's squared gradient, in units of the input's own "
        "spread. Inputs that move together share their credit."
    )
    return section("Inputs that matter", table(["Input", "Share", ""], rows), note(text))


def settings(run: Run) -> Html:
    parts: list[Html] = []
    if choices := run.summary.get("choices"):
        rows = [
            [
                name,
                *(
                    number(chosen[key]) if chosen.get(key) is not None else ""
                    for chosen in choices.values()
                ),
            ]
            for key, name in _CHOICES.items()
        ]
        parts.append(table(["", *map(names.capitalised, map(names.function, choices))], rows))
    if (config := Layout(run.home).config).is_file():
        command = shlex.join(["isi", "fit", "--config", str(config)])
        try:
            text = tag("pre", config_text(run.home))
        except InputError as error:
            text = note(str(error))
        parts += [tag("pre", command), note("A config can run code: repeat only one you trust.")]
        parts.append(folded("config.yaml", text))
    else:
        parts.append(note("The run was made in Python, and has no config to repeat it."))
    return section("Settings", *parts)


def _short_names(files: list[str]) -> list[str]:
    """Without the folders that they share."""
    paths = [PurePath(file).parts for file in files]
    while all(len(parts) > 1 and parts[0] == paths[0][0] for parts in paths) and paths:
        paths = [parts[1:] for parts in paths]
    return ["/".join(parts) for parts in paths]


def landmarks(found: Diagnosis) -> Landmarks:
    return Landmarks(found.rows, found.states, found.functions.get("committor"))
