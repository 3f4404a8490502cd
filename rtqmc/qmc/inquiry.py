"""Answers the questions about a run's scalars, and samples until the answers meet their tolerances."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.intervals import probability_in, quantile_in
from rtqmc.qmc.quantiles import Event, Questions
from rtqmc.qmc.rare_events import Proposal, RareEvent, can_afford_search, find_proposal, rare_probability
from rtqmc.qmc.run import Goal, Run
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.distribution import Distribution, Probability, Quantile

_RARE = 0.02
_GOOD_ENOUGH = 0.05  # a rare event's half-width over its probability, if no tolerance says otherwise


class Answers(NamedTuple):
    """What is known of one scalar. `doubts` are the rare events for which no design point was found."""

    quantiles: tuple[Quantile, ...] = ()
    probabilities: tuple[Probability, ...] = ()
    distribution: Distribution | None = None
    doubts: tuple[Event, ...] = ()


def is_met(answer: Quantile | Probability, tolerance: Tolerance | None) -> bool:
    """An absolute tolerance is in the output's units, so it cannot bind a probability."""
    if tolerance is None:
        return True
    if isinstance(answer, Probability):
        return tolerance.relative is None or answer.half_width <= tolerance.relative * float(
            np.linalg.norm(answer.value)
        )
    return answer.half_width == 0 or answer.half_width <= tolerance.allowed(np.array(answer.value)) < np.inf


def is_settled(answer: Probability, tolerance: Tolerance | None, share_done: float) -> bool:
    """Whether a probability meets its tolerance, or is unseen and could not do so even if all points were used."""
    if tolerance is None or tolerance.relative is None or is_met(answer, tolerance):
        return True
    return not np.any(answer.value) and share_done >= tolerance.relative / 2


class Inquiry:
    """A single-level run of an integrand whose quantities have these `questions` and `tolerances`, by key."""

    def __init__(self, run: Run, questions: Mapping[str, Questions], tolerances: Mapping[str, Tolerance]) -> None:
        self.run, self.questions, self.tolerances = run, questions, tolerances

    def sample(self, integrand: Integrand, goals: Sequence[Goal]) -> dict[str, Answers]:
        """Use all the points; or with `goals`, double them until those and the answers' tolerances are met.

        A rare event does not hold the run up. It gets samples of its own afterwards, if it has a design point.
        """
        run = self.run
        sums = run.add_level(integrand, self.questions)
        while True:
            run.reach([*goals, self._is_done] if goals else [])
            untried = [(key, event) for key, event in self._events() if (key, event) not in self._proposals]
            targets = [target for key, event in untried if (target := self._target(key, event))]
            if not targets:
                break
            run.add_proposals([find_proposal(run, target).to_dict() for target in targets])
        weighted: dict[tuple[str, Event], Probability | None] = dict.fromkeys(self._proposals)
        for question, found in self._proposals.items():
            if found.mixture is not None:
                weighted[question] = rare_probability(run, found.target, found.mixture, self._goal(found.target))
        return {key: self._answers(key, weighted) for key in self.questions if key in sums.sketches}

    @property
    def _proposals(self) -> dict[tuple[str, Event], Proposal]:
        """By the key and the event that each was searched for."""
        entries = self.run.proposals if self.run.source.sampling.samples_rare_events else []
        return {(found.target.key, found.target.event): found for found in map(Proposal.from_dict, entries)}

    def _events(self) -> list[tuple[str, Event]]:
        return list(dict.fromkeys((key, event) for key, asked in self.questions.items() for event in asked.events))

    def _plain(self, key: str, event: Event) -> Probability:
        return probability_in(self.run.sums_by_level[0].sketches[key], event)

    def _goal(self, target: RareEvent) -> float | None:
        """The relative tolerance of the target's own probability."""
        tolerance = self.tolerances.get(target.key)
        return None if tolerance is None else tolerance.relative

    def _target(self, key: str, event: Event) -> RareEvent | None:
        """What to sample by importance, if the event or its complement is rare and not yet known well enough."""
        plain = self._plain(key, event)
        target, chance = RareEvent(key, event, plain.value > 0.5), min(plain.value, 1 - plain.value)
        goal = self._goal(target)
        is_known = plain.half_width <= (goal * plain.value if goal else _GOOD_ENOUGH * chance)
        is_wanted = chance < _RARE and not is_known and self.run.source.sampling.samples_rare_events
        return target if is_wanted and can_afford_search(self.run, key) else None

    def _is_done(self, sums: RunningSums) -> bool:
        for key, asked in self.questions.items():
            if not all(
                is_met(quantile_in(sums.sketches[key], level), self.tolerances.get(key)) for level in asked.quantiles
            ):
                return False
        is_found = {question: proposal.mixture is not None for question, proposal in self._proposals.items()}
        return all(
            is_found.get((key, event), self._target(key, event) is not None)
            or is_settled(self._plain(key, event), self.tolerances.get(key), sums.points / self.run.source.most_points)
            for key, event in self._events()
        )

    def _answers(self, key: str, weighted: Mapping[tuple[str, Event], Probability | None]) -> Answers:
        sketch, asked = self.run.sums_by_level[0].sketches[key], self.questions[key]
        probabilities, doubts = [], []
        for event in asked.events:
            plain, found = self._plain(key, event), weighted.get((key, event))
            if found is not None and _agree(found, plain):
                probabilities.append(min(found, plain, key=lambda probability: probability.half_width))
            else:
                probabilities.append(plain)
                doubts += [event] if (key, event) in weighted and self._target(key, event) else []
        quantiles = tuple(quantile_in(sketch, level) for level in asked.quantiles)
        return Answers(quantiles, tuple(probabilities), sketch.distribution(), tuple(doubts))


def _agree(weighted: Probability, plain: Probability) -> bool:
    """Plain samples that meet an event far more often than importance sampling says show a missed design point."""
    if weighted.value > 0.5:
        return 1 - plain.interval[1] <= 1.5 * (1 - weighted.interval[0])
    return plain.interval[0] <= 1.5 * weighted.interval[1]
