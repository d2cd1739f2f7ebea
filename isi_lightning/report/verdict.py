"""The verdict: the run's own status, and what the checks add to it."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from isi_lightning.analysis.calibration import Calibration
from isi_lightning.analysis.chapman_kolmogorov import Check
from isi_lightning.analysis.diagnosis import Diagnosis
from isi_lightning.views import names, numbers, wording

# With fewer outcomes than this, those that were seen are mostly the quick ones.
FAIR_SHARE = 0.8
_TESTED_SHARE = 0.2
_SHAPE_ONLY = (
    "That is far less than the slowest time, so the checks test the solution's shape, and hardly "
    "that time itself. Rely on its interval and on a lag scan."
)
_NOT_THE_RATE = (
    "These checks test the functions that the rate is made from, and hardly its size. For that, "
    "rely on its interval and on a lag scan."
)
_UNSEEN_CHANNELS = (
    "The interval cannot allow for a channel that no run has found. Another seed is a second "
    "opinion on that."
)


@dataclass(frozen=True)
class Verdict:
    """``level`` is good, doubtful or bad. ``caveat`` says what the checks could not show."""

    level: str
    headline: str
    concerns: list[str]
    caveat: str = ""


def judge(
    summary: dict[str, Any], diagnosis: Diagnosis | None, scan: dict[str, Any] | None
) -> Verdict:
    concerns = [*numbers.reverse_doubts(summary), *(_of_checks(diagnosis) if diagnosis else [])]
    if scan and (suggested := scan["suggested_lag_frames"]) is None:
        concerns.append("The lag scan found no lag beyond which the answer stays the same.")
    elif scan and suggested > summary.get("lag_frames", suggested):
        lag = wording.exact_time(
            scan["lags"][scan["lag_frames"].index(suggested)], scan["time_unit"]
        )
        concerns.append(f"The answer changes at longer lags. The scan suggests {lag}.")
    if (status := summary["status"]) != "converged":
        headline = f"Do not rely on this run: {names.status(status)}."
        return Verdict("bad", headline, _findings(summary) + concerns)
    if "simulated_time" in summary:  # the checks are of the committor, which its rate does not use
        headline = "The sampling converged." if not concerns else "The rate from A to B converged."
        return Verdict("doubtful" if concerns else "good", headline, concerns, _UNSEEN_CHANNELS)
    if concerns:
        return Verdict("doubtful", "The run converged, but a check fails.", concerns)
    checks = diagnosis.checks if diagnosis else []
    held_out = [check for check in checks if check.is_held_out]
    if not (held_out and held_out[0].is_telling and checks[0].longest):
        return Verdict("doubtful", "The run converged, but held-out runs could not check it.", [])
    longest = checks[0].longest
    reach = f"up to {longest:,} times the lag" if longest > 1 else "at the lag itself only"
    headline = f"The run converged, and agrees with the data, which test it {reach}."
    too_short = longest * summary["lag"] < _TESTED_SHARE * _slowest_time(summary)
    caveat = _NOT_THE_RATE if "rate" in summary else _SHAPE_ONLY if too_short else ""
    return Verdict("good", headline, [], caveat)


def _findings(summary: dict[str, Any]) -> list[str]:
    """Each kind once, with all its advice. A summary without findings has their advice joined."""
    sentences: dict[str, list[str]] = {}
    for finding in summary.get("findings") or [summary]:
        title = f"{names.capitalised(names.status(finding['status']))}."
        sentences.setdefault(title, []).extend(re.split(r"(?<=\.) ", finding.get("advice") or ""))
    # Findings of one kind share their remedy, which then stands last.
    return [
        " ".join([title, *reversed(dict.fromkeys(reversed(texts)))]).rstrip()
        for title, texts in sentences.items()
    ]


def _slowest_time(summary: dict[str, Any]) -> float:
    times = [summary.get("mfpt"), *(summary.get("timescales") or [])]
    return max(filter(None, times), default=0.0)


def _of_checks(diagnosis: Diagnosis) -> list[str]:
    concerns = list(dict.fromkeys(_why(check) for check in diagnosis.checks if not check.passed))
    if diagnosis.calibration and _is_miscalibrated(diagnosis.calibration):
        concerns.append("Predictions differ from what the held-out runs went on to do.")
    return concerns


def _why(check: Check) -> str:
    remedy = "Try a longer lag (isi scan), or more features."
    if check.failures[check.by_past].any():
        return f"Where a path goes depends on where it has been: it is not Markovian. {remedy}"
    lead = f"{'Held-out runs' if check.is_held_out else 'The data'} contradict the {check.quantity}"
    if (first := check.multiples[check.failures.any(0)][0]) == 1:
        return f"{lead} at the lag itself, so the fit is poor there. Add data."
    return f"{lead} at {first:,} times the lag. {remedy}"


def _is_miscalibrated(calibration: Calibration) -> bool:
    if calibration.seen < FAIR_SHARE or calibration.events < 30:
        return False
    tolerance = 0.1 if calibration.brier else 0.25 * calibration.overall[0]
    gaps = np.abs(calibration.observed - calibration.predicted)
    return bool((gaps > 3 * calibration.error + tolerance).any())
