"""From a problem's parts to its result."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from isi_lightning.estimates import equilibrium, findings, judge
from isi_lightning.estimates.counted import counted_passage
from isi_lightning.estimates.rate import Reaction, estimate_rate
from isi_lightning.markov.weights import Weights
from isi_lightning.pairs.frames import Frames
from isi_lightning.pairs.sums import Data
from isi_lightning.problems import MFPT, Problem, Rate
from isi_lightning.references import counting
from isi_lightning.result import Choices, Estimate, Finding, Measurement, Numbers, Result, Status
from isi_lightning.training.parts import Part, weights_of
from isi_lightning.views import names

_OF_THE_WHOLE = (Status.DIVERGED, Status.STOPPED_EARLY)


def reaction_of(
    problem: Problem, parts: Mapping[str, Part], snapshot: int | None = None
) -> Reaction | None:
    """``None`` until a rate has all three of its functions."""
    weights = weights_of(parts)
    usable = all(part.schedule.count and not part.diverged for part in parts.values())
    if not (isinstance(problem, Rate) and weights and usable):
        return None
    forward, stationary, backward = (
        (part.operator, part.solution if snapshot is None else part.snapshots[snapshot])
        for part in parts.values()
    )
    committors = (partial(operator.values, solution) for operator, solution in (forward, backward))
    weights = replace(weights, solution=stationary[1])
    return Reaction(problem, forward[1], next(committors), weights, next(committors))


def conclude(
    problem: Problem, parts: Mapping[str, Part], frames: Frames, data: Data
) -> tuple[Result, Weights | None]:
    """The result, and the stationary weights that it used."""
    main, weights = list(parts.values())[0 if isinstance(problem, Rate) else -1], weights_of(parts)
    outcome, lag = None if main.diverged else main.outcome, data.everything.lag
    numbers, passage, drift = Numbers(), None, 1.0
    if outcome:
        numbers, passage, drift = outcome.numbers, outcome.passage, outcome.checks.drift
    if reaction := reaction_of(problem, parts):
        taken = min(len(part.snapshots) for part in parts.values())
        earlier = [each for i in range(taken) if (each := reaction_of(problem, parts, i))]
        shorter = main.slots.closing_lag(lag)
        rates, weights, passage, drift = estimate_rate(reaction, earlier, data, shorter)
        numbers = replace(rates, uncertainty=numbers.uncertainty)

    entries, is_rare = (
        findings.count_entries(problem, frames),
        bool(passage and passage.replaces_galerkin(data)),
    )
    found = [*findings.of_answer(numbers, entries), *judge.of_drift(drift)]
    if frames.bias:
        found.append(Finding(Status.BIASED, frames.bias))
    if isinstance(problem, Rate | MFPT) and (time := _passage_time(numbers)):
        ends = (
            (problem.a, problem.b)
            if isinstance(problem, Rate)
            else (problem.source, problem.target)
        )
        counted = counted_passage(frames, *ends)
        found += judge.of_time(time, passage, is_rare, counted)
        if passage and not counted:  # long runs start in balance, and counting vouches for them
            reverse = numbers.reverse_rate and numbers.reverse_rate.stretched(1 / passage.blur)
            numbers = replace(_allowing_for(passage.blur, numbers), reverse_rate=reverse)
        if data.probe.equilibrium is not None:
            found += judge.of_weights(*equilibrium.errors(main.solution.inputs.coordinates, data))
    cautions = []
    for part in parts.values():
        for finding in _of(part):
            name = names.function(part.name)
            if part is main or finding.status in _OF_THE_WHOLE:
                found.append(finding)
            elif not is_rare:
                found.append(replace(finding, advice=f"Of the {name}: {finding.advice}"))
            else:
                cautions.append(
                    f"The rate does not use the {name}, which is not sound. {finding.advice}"
                )
    choices = {name: _choices(part) for name, part in parts.items()}
    # A short lag's bias falls as 1 / lag, so the whole of it is twice what doubling removes.
    timing, numbers = (frames.time_unit, lag * frames.dt, lag), _allowing_for(drift**2, numbers)
    result = Result(problem.name, tuple(found), *timing, numbers, entries, choices, tuple(cautions))
    return replace(result, transitions=_transitions(problem, frames)), weights


def conclude_measured(
    problem: Problem, parts: Mapping[str, Part], frames: Frames, measured: Measurement
) -> Result:
    """The rate rests on no fitted function, so what is wrong with one leaves the status alone."""
    committor, found, cautions = next(iter(parts.values())), list(measured.findings), []
    for part in parts.values():
        found += [each for each in _of(part) if each.status == Status.STOPPED_EARLY]
    if advice := " ".join(dict.fromkeys(each.advice for each in _of(committor))):
        cautions.append(f"The rate does not use the committor, which is not sound. {advice}")
    uncertainty = committor.outcome.numbers.uncertainty if committor.outcome else None
    return Result(
        problem.name,
        tuple(found),
        frames.time_unit,
        frames.dt,
        1,
        replace(measured.numbers, uncertainty=uncertainty),
        findings.count_entries(problem, frames),
        {name: _choices(part) for name, part in parts.items()},
        tuple(cautions),
        details=measured.details,
    )


def _transitions(problem: Problem, frames: Frames) -> dict[str, int]:
    named = (getattr(problem, "source", None), *problem.entered_states)
    ends = [name for name in dict.fromkeys(named) if name and name in frames.states]
    return counting.arrivals(frames, *ends) if len(ends) == 2 else {}


def _allowing_for(factor: float, numbers: Numbers) -> Numbers:
    """With intervals that reach as far as if each time were longer by this factor."""
    estimates = {
        n: x.stretched(factor if n == "mfpt" else 1 / factor) for n, x in numbers.estimates.items()
    }
    slowest = tuple(each.stretched(factor) for each in numbers.timescales[:1])
    return replace(numbers, estimates=estimates, timescales=slowest + numbers.timescales[1:])


def _passage_time(numbers: Numbers) -> Estimate | None:
    """The MFPT or the inverse rate at the saved frames, if it is positive."""
    time = numbers.estimates.get("mfpt")
    if (rate := numbers.estimates.get("rate_at_frames")) and rate.value > 0 and rate.interval:
        time = rate.inverse()
    return time if time and time.value > 0 else None


def _of(part: Part) -> Iterator[Finding]:
    schedule, outcome = part.schedule, part.outcome
    if part.diverged:
        advice = "Training gave values that are not finite. Lower the learning rate."
        yield Finding(Status.DIVERGED, advice)
        return
    ended = schedule.stage == "done" and not schedule.cut_short
    if not ended:
        again = "Fit again with more patience." if schedule.cut_short else "Resume the run."
        advice = f"The Trainer stopped before the iteration ended. {again}"
        yield Finding(Status.STOPPED_EARLY, advice)
    if part.trend.gap > 1.5:
        yield Finding(
            Status.OVERFITTED,
            f"Held-out runs fit {part.trend.gap:.1f} times worse than training runs. Add runs, or "
            "use fewer features.",
        )
    if ended and (not schedule.settled or part.trend.change > 0.05):
        advice = "The solution was still changing. Allow more iterations."
        yield Finding(Status.NOT_CONVERGED, advice)
    if outcome:
        is_probability = getattr(part.solution.problem, "bounds", None) == (0, 1)
        yield from findings.of_function(outcome.checks, outcome.numbers, is_probability, part.k)
        yield from judge.of_features(outcome.checks, isinstance(part.solution.problem, MFPT))
        if ended:
            count = schedule.count if part.k == 1 else None
            yield from findings.of_convergence(outcome.checks, outcome.numbers, count)


def _choices(part: Part) -> Choices:
    schedule, outcome = part.schedule, part.outcome
    refinement = schedule.in_stage if schedule.begun else 0
    lag, memory = (outcome.lag, outcome.memory) if outcome else (None, None)
    strength = part.slots.regulariser.strength
    return Choices(part.k or 1, schedule.count - refinement, refinement, lag, memory, strength)
