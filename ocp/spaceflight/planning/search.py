"""A mission's solve: guess its flight, search its revolutions, settle its ties, and finish on the backend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ocp.core.model import Model
from ocp.core.options import Options
from ocp.core.status import Status
from ocp.dispatch import Backend
from ocp.numerics.evaluator import Array
from ocp.problem import Problem
from ocp.results.solution import Solution
from ocp.spaceflight.burns import burns, spacecraft
from ocp.spaceflight.initial_guess.averaged import SWEEPS, Averaged
from ocp.spaceflight.initial_guess.flights import Flight, closing_in
from ocp.spaceflight.initial_guess.impulses import Flier
from ocp.spaceflight.initial_guess.impulsive import ImpulsivePlans
from ocp.spaceflight.initial_guess.meetings import arrives_anywhere, shortest_time
from ocp.spaceflight.initial_guess.schedules import Schedule, gathered
from ocp.spaceflight.initial_guess.starts import Sketches
from ocp.spaceflight.missions.clocks import follows_orbit
from ocp.spaceflight.missions.frame import Frame
from ocp.spaceflight.planning.arcs import (
    has_vanished,
    is_in_arcs,
    posed_in_arcs,
    schedule_of,
    without_stand_in,
)
from ocp.spaceflight.planning.budget import MissionBudget
from ocp.spaceflight.planning.burn_times import with_missing_burns
from ocp.spaceflight.planning.eclipses import SETTINGS as ECLIPSES
from ocp.spaceflight.planning.eclipses import burns_within
from ocp.spaceflight.planning.posing import Posed, Poser, check_revolutions
from ocp.spaceflight.planning.revolutions import SETTINGS, Race, Ranking, Search, Start, Trial
from ocp.spaceflight.scenarios.schema import Scenario
from ocp.verification.optimality import ACCEPTABLE

_AVERAGED: dict[str, Any] = {
    "tolerance": 1e-2,
    "refine": False,
    "nodes": 5 * SWEEPS + 1,
    "max_iterations": 200,
}
_ROUGH: dict[str, Any] = {"tolerance": 1e-3, "max_iterations": 400}
_IN_ARCS: dict[str, Any] = {"tolerance": 1e-5, "max_iterations": 200}
_IN_LONG_ARCS = _IN_ARCS | {"tolerance": 1e-4, "refine": False}  # all plans share the error of long coasts
_AMONG_TIES: dict[str, Any] = {"max_iterations": 45}  # long burns that truly tie start near their optimum
_FEWEST_AVERAGED = 3  # revolutions, below which the mean says little
_MOST_SKETCHED = 8  # revolutions, above which one engine starts from its averaged optimum alone
_FULL = 0.9  # of the greatest thrust, on average over a burn
_ROUND = 0.2  # the eccentricity below which one half of an orbit is much like the other
_UNLIMITED = 1e3
_MOST_NODES = 10_000  # of a rough answer, beyond which the last two digits are not worth their time


def mission_problem(scenario: Scenario) -> Problem:
    """Its own start is a steady spiral, for whoever hands the model to a backend directly."""
    poser = Poser(scenario, Frame.of(scenario))
    problem = poser.problem([_steady(poser, min(_likely_duration(poser), scenario.duration))])
    problem._solve_by(MissionSearch(poser, problem.model().values))
    return problem


@dataclass(frozen=True, eq=False)
class MissionSearch:
    """See `Model.search`."""

    poser: Poser
    stated: Array
    """The parameters' values in the scenario."""

    def __call__(self, model: Model, backend: Backend, guess: Solution | None, options: Options) -> Solution:
        changed = {
            name: model.values[part]
            for name, part in model.parameters.items()
            if (model.values[part] != self.stated[part]).any()
        }
        budget = MissionBudget(backend, options)
        planner = _Planner(self.poser, changed, budget)
        solution = None if guess is None else planner.resumed(model, guess)
        if solution is None or not (solution.success or budget.spent):
            solution = planner.searched()
        return budget.closed(planner.out_of_shadow(solution))


class _Planner:
    def __init__(self, poser: Poser, changed: dict[str, Any], budget: MissionBudget) -> None:
        """`changed` has the parameters that the user has given other values."""
        self._poser, self._changed, self._budget = poser, changed, budget
        self._scenario, self._frame = poser.scenario, poser.frame
        self._scout = poser if changed else poser.for_scouts()

    def resumed(self, model: Model, guess: Solution) -> Solution:
        """An earlier answer's revolutions are kept, like the rest of it."""
        if self._scenario.in_sunlight and "scenario" in guess.model.annotations:
            return self._budget.solve(*self._poser.posed(self._poser.flight(guess), self._changed))
        if not (follows_orbit(self._scenario) and "scenario" in guess.model.annotations):
            return self._budget.solve(model, guess)
        if guess.model.states.sizes == model.states.sizes and "span" in guess:
            return self._budget.solve(model.with_parameters({"span": guess["span"]}), guess)
        return self._budget.solve(*self._poser.posed(self._poser.flight(guess), self._changed))

    def searched(self) -> Solution:
        scenario = self._scenario
        starts, ranking = self._first_starts()
        for start in starts:
            check_revolutions(start)
        search = Search(ranking, self._rough, scenario.active)
        if follows_orbit(scenario):
            search.begin(starts)
        else:
            search.trials.append(self._raced([start for start in starts if isinstance(start, Flight)]))
        if not search.trials:
            return self._posed(starts[0], self._changed).guess

        fixed = any(craft.revolutions is not None for craft in scenario.spacecraft)
        if not (fixed or self._frame.separation or self._budget.spent):
            flight = search.best.flight
            few = flight.paths[scenario.active[0]].revolutions <= SETTINGS.most_solved
            search.walk(self._step(flight), solving=few or is_in_arcs(search.best.solution))
        best = self._settled(search.best)
        raced = not follows_orbit(scenario) and best is search.trials[0]
        solution = best.solution if raced else self._finished(self._practical(best) or best)
        if solution.success:
            search.trials = [trial for trial in search.trials if trial is not search.best]
            search.trials.append(Trial(self._poser.flight(solution), solution))
        return replace(solution, details=solution.details | {"revolutions": search.report()})

    def out_of_shadow(self, solution: Solution) -> Solution:
        """Solved again, with twice the margin each time, for as long as it burns in a forbidden shadow."""
        poser, details = self._poser, solution.details
        for passes in range(ECLIPSES.most_passes + 1):
            if not (solution.success and self._scenario.in_sunlight):
                break
            flight = poser.flight(solution)
            if not burns_within(poser.sunlight, flight, ECLIPSES.least_margin):
                break
            if passes == ECLIPSES.most_passes:
                message = "The eclipses did not settle, and this plan burns in one."
                return replace(solution, status=Status.STALLED, message=message)
            poser = replace(poser, margin=2 * poser.margin, settled=True)
            solution = self._budget.solve(*poser.posed(flight, self._changed))
        return replace(solution, details=details | solution.details)

    def _settled(self, trial: Trial) -> Trial:
        """Solved roughly with its own eclipses, until they move no more."""
        for _ in range(ECLIPSES.most_passes if self._scenario.in_sunlight else 0):
            after = self._rough(trial.flight) if trial.solution.success else None
            if after is None or not after.solution.success:
                break
            steady, trial = math.isclose(trial.cost, after.cost, rel_tol=ECLIPSES.steady), after
            if steady and not burns_within(self._poser.sunlight, trial.flight, ECLIPSES.margin / 2):
                break
        return trial

    def _first_starts(self) -> tuple[Sequence[Start], Ranking]:
        scenario, frame, duration = self._scenario, self._frame, _likely_duration(self._poser)
        sketches = Sketches(scenario, frame)
        if frame.separation is not None:
            return [closing_in(scenario, frame, duration / frame.time)], sketches
        if self._may_schedule:
            plans = ImpulsivePlans(scenario, frame)
            if (schedule := plans.best()) is not None:
                return [schedule], plans
        turns = duration / math.sqrt(min(scenario.periods) * max(scenario.periods))
        if len(scenario.active) == 1 and turns >= _FEWEST_AVERAGED:
            averaged = Averaged(
                scenario, frame, duration, partial(self._budget.scout, "averaged", **_AVERAGED)
            )
            if flights := averaged.best():
                few = (
                    flights[0].paths[scenario.active[0]].revolutions < _MOST_SKETCHED
                    and scenario.objective != "time"
                )
                return flights + (sketches.best()[:1] if few else []), averaged
        return sketches.best(), sketches

    @property
    def _may_schedule(self) -> bool:
        scenario = self._scenario
        return follows_orbit(scenario) and scenario.objective != "time" and not scenario.in_sunlight

    def _step(self, flight: Flight) -> float:
        """Where the place of arrival is free, a short flight has a local optimum about each node or apsis."""
        round_orbit = self._scenario.departures[0].eccentricity < _ROUND
        short = flight.paths[0].revolutions < (_MOST_SKETCHED if round_orbit else _FEWEST_AVERAGED)
        free = arrives_anywhere(self._scenario) and follows_orbit(self._scenario)
        return math.pi if free and short else math.tau

    def _posed(self, start: Start, parameters: dict[str, Any]) -> Posed:
        if isinstance(start, Schedule):
            return posed_in_arcs(self._poser, start, parameters)
        return self._poser.posed(start, parameters)

    def _lifted(self, flight: Flight | None = None) -> dict[str, Any]:
        """The parameters without the limits that only decide whether the best flight can be flown."""
        scenario = self._scenario
        if flight is not None and scenario.objective == "time":
            return self._changed | {"duration": _UNLIMITED * flight.duration * self._frame.time}
        if len(scenario.active) > 1:
            return self._changed
        (index,) = scenario.active
        return self._changed | {f"dry_mass_{index + 1}": (scenario.spacecraft[index].mass or 0) / _UNLIMITED}

    def _rough(self, start: Start, best: float = math.inf) -> Trial | None:
        """Return a rough answer, which is dropped once it cannot cost less than the `best`.

        A schedule that leaves something to gain goes on with free thrust.
        """
        if self._budget.spent:
            return None
        if isinstance(start, Flight):
            stage = f"{start.paths[self._scenario.active[0]].revolutions:.1f} revolutions"
            race, posed = Race(best, _ROUGH["tolerance"]), self._scout.posed(start, self._lifted(start))
            solution = self._budget.scout(stage, *posed, callback=race, **_ROUGH)
            if race.lost_at < math.inf and not solution.success:
                return Trial(self._scout.flight(solution), solution, race.lost_at)
            return Trial(self._scout.flight(solution) if solution.success else start, solution)
        solution, settled = with_missing_burns(start, self._rough_in_arcs, self._tie)
        flown = solution if solution.success else posed_in_arcs(self._scout, start, self._changed).guess
        trial = Trial(self._scout.flight(flown), solution)
        free = None if settled else self._rough(trial.flight, min(best, trial.cost))
        return free if free and not trial.cost < free.cost else trial

    def _rough_in_arcs(self, schedule: Schedule, tidy: bool = False, **settings: Any) -> Solution:
        stage = f"{schedule.end / math.tau:.1f} revolutions, {len(schedule.burns)} burns"
        model, guess = posed_in_arcs(self._scout, schedule, self._lifted(), tidy)
        if schedule.end / math.tau > _MOST_SKETCHED:
            guess = self._budget.scout(stage, model, guess, **_IN_LONG_ARCS | settings)
            if guess.status not in (Status.UNVERIFIED, Status.NODE_LIMIT):
                return guess
        return self._budget.scout(stage, model, guess, **_IN_ARCS | settings)

    @property
    def _tie(self) -> float:
        return min(SETTINGS.tie, ACCEPTABLE * self._budget.options.tolerance)

    def _raced(self, flights: list[Flight]) -> Trial:
        """Against time the flights are starts of one problem, and the backend chooses among them."""
        solution = self._budget.solve(
            self._poser.problem(flights).model().with_parameters(self._changed), None
        )
        return Trial(self._poser.flight(solution) if solution.success else flights[0], solution)

    def _finished(self, trial: Trial) -> Solution:
        rough = trial.solution
        if rough.status is Status.INFEASIBLE and self._budget.finishes_as_it_scouts:
            return rough
        if rough.success and is_in_arcs(rough) and has_vanished(rough).any():
            tidied = self._rough_in_arcs(schedule_of(rough), tidy=True)
            rough = tidied if tidied.success else rough
        if rough.success and self._scout.stand_in:
            model, guess = without_stand_in(self._poser, rough, self._changed)
        elif rough.success and not self._scenario.in_sunlight:  # else its mesh has the old eclipses
            model, guess = rough.model.with_parameters(self._limits(rough.model)), rough
        else:
            model, guess = replace(self._poser, settled=rough.success).posed(trial.flight, self._changed)
        if self._budget.spent:
            return replace(guess, model=model, status=self._budget.spent, message="")
        return self._budget.solve(model, guess, patient=guess.nodes <= _MOST_NODES)

    def _limits(self, model: Model) -> dict[str, Any]:
        """The true values of what `_lifted` lifts."""
        scenario = self._scenario
        stated = {f"dry_mass_{index + 1}": scenario.spacecraft[index].dry_mass for index in scenario.active}
        values = stated | {"duration": scenario.duration} | self._changed
        return {name: value for name, value in values.items() if name in model.parameters}

    def _practical(self, trial: Trial) -> Trial | None:
        """A plan of few burns at full thrust, if this one has free thrust and the other costs the same.

        Burns too short for free thrust to resolve leave it unfinished, but it has shown where they are.
        """
        rough = trial.solution
        informed = rough.details.get("meshes") and rough.status is not Status.INFEASIBLE
        if not (self._may_schedule and informed) or is_in_arcs(rough):
            return None
        flight = trial.flight if rough.success else self._scout.flight(rough)
        scenario, (index,) = self._scenario, self._scenario.active
        free = arrives_anywhere(scenario) and scenario.spacecraft[index].revolutions is None
        schedule = gathered(Flier.of(scenario, self._frame, index), flight.paths[index], free)
        if schedule is None or self._budget.spent:
            return None
        if not schedule.is_impulsive and _mean_throttle(rough, index) > _FULL:
            return None
        solve = partial(self._rough_in_arcs, **{} if schedule.is_impulsive else _AMONG_TIES)
        solution, settled = with_missing_burns(schedule, solve, self._tie)
        # The rough answer's own cost is only known to its tolerance.
        margin = _ROUGH["tolerance"] if settled else self._tie
        if not (solution.success and solution.objective <= (1 + margin) * trial.cost):
            return None
        return Trial(self._scout.flight(solution), solution)


def _mean_throttle(solution: Solution, index: int) -> float:
    """Over its burns, each weighted by its propellant."""
    craft = spacecraft(solution)[index]
    found = burns(solution, craft)
    if not found:
        return 1.0
    thrust = np.average([burn.mean_thrust for burn in found], weights=[burn.propellant for burn in found])
    return float(thrust / (craft.thrust_limit(solution) or np.inf))


def _likely_duration(poser: Poser) -> float:
    scenario = poser.scenario
    return shortest_time(scenario, poser.frame) if scenario.objective == "time" else scenario.duration


def _steady(poser: Poser, duration: float) -> Flight:
    if poser.frame.separation is not None:
        return closing_in(poser.scenario, poser.frame, duration / poser.frame.time)
    return Sketches(poser.scenario, poser.frame).steady(duration)
