"""What a fit found, and whether to trust it. ``Result.summary`` is the JSON of a run folder."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import StrEnum, auto
from typing import Any

from isi_lightning.storage.plain import plain

Interval = tuple[float, float]
WIDEST_INTERVAL = 6.0  # its upper end over its lower


class Status(StrEnum):
    """When several things are wrong, a cause stands before its effects."""

    DIVERGED = auto()
    SIMULATIONS_FAILED = auto()
    BIASED = auto()
    BLIND_FEATURES = auto()
    WRONG_WEIGHTS = auto()
    NO_METASTABLE_STATES = auto()
    DISCONNECTED = auto()
    RANK_COLLAPSE = auto()
    EIGENVALUE_ABOVE_ONE = auto()
    NEGATIVE_MFPT = auto()
    NEGATIVE_RATE = auto()
    OUT_OF_RANGE = auto()
    STOPPED_EARLY = auto()
    NOT_MARKOVIAN = auto()
    LAG_DEPENDENT = auto()
    TOO_FEW_EVENTS = auto()
    OVERFITTED = auto()
    NOT_CONVERGED = auto()
    UNRESOLVED_BARRIER = auto()
    CONTRADICTED = auto()
    CONVERGED = auto()


class Weighting(StrEnum):
    """What made the pairs stand for the stationary process, for a rate."""

    NETWORK = auto()
    COUNTS = auto()  # for either way; the network's weights may then be far off
    GIVEN = auto()
    GIVEN_AT_STARTS = auto()
    SAMPLING = auto()  # the chances with which isi sample chose the starts


@dataclass(frozen=True)
class Finding:
    status: Status
    advice: str


@dataclass(frozen=True)
class Estimate:
    """A number and, once the fit has closed, its 95% interval."""

    value: float
    interval: Interval | None = None

    @property
    def is_resolved(self) -> bool:
        """Of a number that has to be positive."""
        low, high = self._ends
        return bool(0 < high <= WIDEST_INTERVAL * low)

    def stretched(self, factor: float) -> "Estimate":
        """With the interval's end on that side moved out by the factor."""
        if not self.interval:
            return self
        low, high = self.interval
        return Estimate(self.value, (low * min(factor, 1), high * max(factor, 1)))

    def inverse(self) -> "Estimate":
        """Of a positive number."""
        low, high = self._ends
        return Estimate(1 / self.value, (1 / high, 1 / low if low else math.inf))

    def log(self) -> "Estimate":
        """NaN for what is not positive."""
        value, low, high = (math.log(x) if x > 0 else math.nan for x in (self.value, *self._ends))
        return Estimate(value, (low, high))

    def minus(self, other: "Estimate") -> "Estimate":
        """Their errors are taken as independent."""
        value, (low, high), (other_low, other_high) = (
            self.value - other.value,
            self._ends,
            other._ends,
        )
        down = math.hypot(self.value - low, other_high - other.value)
        up = math.hypot(high - self.value, other.value - other_low)
        return Estimate(value, (value - down, value + up))

    @property
    def _ends(self) -> Interval:
        return self.interval or (self.value, self.value)


@dataclass(frozen=True)
class Numbers:
    """Those that a problem does not have are empty.

    Attributes:
        estimates: single numbers by their names in the summary, such as ``mfpt`` and ``rate``.
        eigenvalues, eigenvalues_imag: the real and imaginary parts, the constant's first.
        periods: of each mode's oscillation, if any oscillates; NaN for those that do not.
        uncertainty: the RMS error of the function.
        reverse_rate: from B to A.
        free_energy_difference: B's less A's, in kT: ln(reverse rate / rate).
        reverse_doubts: what speaks against the last two, which the status does not cover.
    """

    estimates: Mapping[str, Estimate] = field(default_factory=dict)
    eigenvalues: tuple[float, ...] = ()
    eigenvalues_imag: tuple[float, ...] = ()
    timescales: tuple[Estimate, ...] = ()
    periods: tuple[float, ...] = ()
    held_out_timescales: tuple[float, ...] = ()
    uncertainty: float | None = None
    rate_lag_frames: int | None = None
    populations: Mapping[str, float] = field(default_factory=dict)
    reverse_rate: Estimate | None = None
    free_energy_difference: Estimate | None = None
    reverse_doubts: tuple[str, ...] = ()
    weighted_by: Weighting | None = None

    @property
    def singles(self) -> dict[str, Estimate]:
        """Every single number with an interval, by its name in the summary."""
        return {
            **self.estimates,
            **{n: x for n, x in vars(self).items() if isinstance(x, Estimate)},
        }

    def summary(self) -> dict[str, Any]:
        entries = {name: x for name, x in vars(self).items() if x not in (None, (), {})}
        if self.held_out_timescales:
            entries["held_out_timescales"] = [
                x if x >= 0 else None for x in self.held_out_timescales
            ]
        entries |= {"estimates": None, "weighted_by": self.weighted_by and self.weighted_by.value}
        for name, estimate in self.singles.items():
            entries |= {name: estimate.value, f"{name}_interval": estimate.interval}
        if self.timescales:
            # A mode that does not decay has no timescale.
            entries["timescales"] = [x.value if x.value >= 0 else None for x in self.timescales]
            if self.timescales[0].interval:
                entries["timescales_interval"] = [each.interval for each in self.timescales]
        return plain({name: x for name, x in entries.items() if x is not None}, missing=True)


@dataclass(frozen=True)
class Measurement:
    """Numbers that came with the data, and that a fit to those data does not replace.

    Attributes:
        details: further entries for the summary.
    """

    numbers: Numbers
    findings: tuple[Finding, ...]
    details: Mapping[str, Any]

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Measurement":
        """From what ``asdict`` gave."""

        def revived(value: Any) -> Any:
            if isinstance(value, dict) and value.keys() == {"value", "interval"}:
                return Estimate(value["value"], tuple(value["interval"]))
            if isinstance(value, dict):
                return {name: revived(each) for name, each in value.items()}
            return tuple(value) if isinstance(value, list) else value

        numbers = revived(stored["numbers"])
        numbers["weighted_by"] = numbers["weighted_by"] and Weighting(numbers["weighted_by"])
        findings = (Finding(Status(each["status"]), each["advice"]) for each in stored["findings"])
        return cls(Numbers(**numbers), tuple(findings), dict(stored["details"]))


@dataclass(frozen=True)
class Choices:
    """What was chosen for one part of the problem, by the user or from the data."""

    k: int
    iterations: int
    refinement: int
    closing_lag_frames: int | None
    memory: int | None
    regularisation: float


@dataclass(frozen=True)
class Result:
    """Times and rates are in ``time_unit``.

    Attributes:
        entries: the steps into each state, those that only come back to it included.
        cautions: about functions that the numbers do not rest on.
        transitions: for each of two states, the paths that came to it from the other.
        details: those of a :class:`Measurement`.
    """

    problem: str
    findings: tuple[Finding, ...]
    time_unit: str
    lag: float
    lag_frames: int
    numbers: Numbers
    entries: Mapping[str, int]
    choices: Mapping[str, Choices]
    cautions: tuple[str, ...] = ()
    lag_reason: str = ""
    transitions: Mapping[str, int] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def status(self) -> Status:
        return self._ordered[0].status if self.findings else Status.CONVERGED

    def summary(self) -> dict[str, Any]:
        entries = {
            "status": self.status.value,
            "advice": " ".join(dict.fromkeys(finding.advice for finding in self._ordered)),
            "findings": [
                {"status": each.status.value, "advice": each.advice} for each in self._ordered
            ],
            **{name: getattr(self, name) for name in ("problem", "time_unit", "lag", "lag_frames")},
            **({"lag_reason": self.lag_reason} if self.lag_reason else {}),
            **({"cautions": self.cautions} if self.cautions else {}),
            **self.numbers.summary(),
            "entries": self.entries,
            **({"transitions": self.transitions} if self.transitions else {}),
            "choices": {name: asdict(chosen) for name, chosen in self.choices.items()},
            **self.details,
        }
        return plain(entries, missing=True)

    @property
    def _ordered(self) -> list[Finding]:
        return sorted(
            dict.fromkeys(self.findings), key=lambda finding: list(Status).index(finding.status)
        )
