"""An output that is bound to a discretization: what a run sums for it, and how the sums become its estimate."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, located, warn
from rtqmc.discrete.blocks import WeightedForm
from rtqmc.discrete.discretization import Discretization
from rtqmc.fem.integration import Cells
from rtqmc.mesh import Refinement
from rtqmc.model.adjoint_in_time import is_differentiable
from rtqmc.model.solution import require_finite
from rtqmc.qmc.inquiry import Answers, is_met
from rtqmc.qmc.integrate import to_estimate, warn_about_values
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.run import Goal, Outcome, Run, goals_for
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.distribution import Probability, Quantile
from rtqmc.results.estimate import Estimate
from rtqmc.solvers.batch import Batch
from rtqmc.solvers.transient.history import History, Reading

if TYPE_CHECKING:
    from rtqmc.outputs.output import Output

MEAN = "mean:"  # in front of an output's name, it is the key of its sums. Such keys are part of the checkpoint format
_CANCELLATION = 1e-13  # what is left of terms that cancel, over their size
_TIMES_FOR_A_SIZE = 4


class Quantity(NamedTuple):
    """Something whose mean and variance a run keeps. Its `values` have a last axis of samples."""

    values: Floats
    listed: Floats | None = None  # what goes into quantiles and the file of samples, if anything
    may_take_few_values: bool = False  # which puts a floor under its error
    is_by_cell: bool = False  # so that it cannot be compared between meshes
    has_variance: bool = True


class BoundOutput:
    """This class serves an output that is a number or a vector in each sample. Other shapes have subclasses.

    The batches that it is given are already the part that is `due_to` its wells. For a problem in time it is
    given a `History` in their place. A series has `times`, and its values have a first axis of them.
    """

    is_field = False  # if so its values lie on the mesh, and a run takes them of a batch's `Means` alone
    needs_pilot = False
    seconds = memory = 0.0  # that it adds to a sample, by a model that involves no clock
    # If it can be infinite: the key of the quantity that is 1 where it is not, when that happens, and what to do.
    finite_key: str | None = None
    infinite_when = infinite_remedy = ""

    def __init__(self, name: str, output: Output, discretization: Discretization) -> None:
        self.name, self.key, self.output, self.discretization = name, MEAN + name, output, discretization
        self.times = output.series_times(discretization.problem)
        with located(f"outputs.{name}"):
            self._measure = self._bind()

    @classmethod
    def bind_all(cls, outputs: Mapping[str, Output], discretization: Discretization) -> list[BoundOutput]:
        """All of a study's outputs that this class serves, so that they can share work."""
        return [cls(name, output, discretization) for name, output in outputs.items()]

    @property
    def has_adjoint(self) -> bool:
        """Whether `Model.gradient` serves it."""
        is_one_time = self.times is None or len(self.times) == 1
        return is_one_time and is_differentiable(self._measure) and WeightedForm(self.discretization).is_standard

    @property
    def readings(self) -> list[Reading]:
        """What it reads of a flow in time. One pass then serves all outputs."""
        sizes = self.size_readings if self._has_threshold_of_zero else []
        return [self._measure, *sizes] if isinstance(self._measure, Reading) else sizes

    @cached_property
    def size_readings(self) -> list[Reading]:
        """What `size_of_terms` reads: a few of its times."""
        if self.discretization.problem.time is None:
            return []
        own = self.output.reading(self.discretization, self.output.size_of_terms)
        times = own.times[:: -math.ceil(len(own.times) / _TIMES_FOR_A_SIZE)][::-1]
        return [Reading(own.measure, times, wells=own.wells)]

    @property
    def sketched(self) -> dict[str, Questions]:
        """The quantities that get a quantile sketch if they are scalars, with what is asked of each."""
        return {self.key: self.output.questions}

    def size_of_terms(self, flow: Batch | History) -> float:
        """That of the output; in time, the largest at a few times."""
        if not isinstance(flow, History):
            return self.output.size_of_terms(flow)
        when = self.output.when_read
        span = np.ptp(when.times_in(self.discretization.problem)) if when.over_time == "integral" else 1.0
        return float(span * max(flow.read(self.size_readings)[0]))

    def values(self, batch: Any) -> Floats:
        """Shape (..., B), in coordinates whose Euclidean norm is the output's own norm."""
        return self._measured(batch)

    def calibrate(self, pilot: Floats) -> None:
        """If it `needs_pilot`: take the `pilot_values` of some typical samples, before a run."""

    def pilot_values(self, batch: Batch) -> Floats:
        """What `calibrate` wants to know of each sample."""
        return self.values(batch)

    def quantities(self, batch: Batch, with_counts: bool) -> dict[str, Quantity]:
        """What is summed sample by sample. Finite differences leave out the counts, which have no derivatives."""
        values = self.values(batch)
        return {self.key: Quantity(values, values, may_take_few_values=True)}

    def columns(self) -> dict[str, str | list[str]]:
        """The headings of its listed quantities in a file of samples."""
        return {self.key: self.name}

    def fingerprints(self) -> dict[str, Floats]:
        """Values that a checkpoint must match, besides the output's keys."""
        return {}

    def goals(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        """When a run may stop. Quantiles and probabilities of a number add goals of their own."""
        return goals_for({self.key: tolerance})

    def estimate(self, outcome: Outcome, tolerance: Tolerance | None) -> Estimate:
        """What a finished run says of it. It warns of what could not be found."""
        estimate, answers = self._mean_estimate(outcome, tolerance), self._answers(outcome, tolerance)
        _warn_about_answers(self.name, answers)
        parts: list[Quantile | Probability] = [*answers.quantiles, *answers.probabilities]
        estimate = dataclasses.replace(
            estimate,
            converged=estimate.converged and all(is_met(part, tolerance) for part in parts),
            quantiles=answers.quantiles,
            probabilities=answers.probabilities,
            distribution=answers.distribution,
            unit=self.output.shown_as.unit,
            times=self.times,
        )
        self.output.warn_about_sign(self.name, *self._sign(estimate))
        return estimate

    def warn_about(self, typical: Callable[[], Batch]) -> None:
        """Any doubts that only a solution can show. The function gives one."""
        if not self.output.is_users_own:
            self.output.warn_about(self.name, self.discretization, typical)

    def refining(self, coarse: BoundOutput, refinement: Refinement) -> BoundOutput:
        """This output as the refinement of the same one on a coarser mesh. The next two methods need that."""
        return self

    def from_coarse(self, values: Floats) -> Floats:
        """The coarse output's `values` (..., B), in the form that they have on this mesh."""
        return values

    def variance_from_coarse(self, variance: Floats) -> Floats:
        """The same for a variance."""
        return variance

    def comparable(self, mean: Floats, rule: Cells) -> Floats:
        """A mean in a form that is the same for all schemes on this mesh, and has the same norm."""
        return mean

    def _bind(self) -> Callable[[Batch], Floats]:
        return self.output.as_measure(self.discretization)

    @property
    def _has_threshold_of_zero(self) -> bool:
        return any(event.threshold == 0 for event in self.output.questions.events)

    def _measured(self, batch: Batch) -> Floats:
        """The output's own values, checked. For a threshold of 0, which has no size, what is only rounding is 0."""
        with located(f"outputs.{self.name}"):
            values = self._measure(batch)
            if self.output.questions and not self.is_field:
                shape = (len(batch.y),) if self.times is None else (len(self.times), len(batch.y))
                if (count := values.size // math.prod(shape)) > 1:
                    raise InputError(
                        f"quantiles, above and below need one number, and this has {count}. "
                        "Make an output for each point, and give a vector a direction, such as direction = [0, 1]."
                    )
                values = values.reshape(shape)
        require_finite(values, f"the output {self.name!r}")
        if self._has_threshold_of_zero:
            return np.where(np.abs(values) <= _CANCELLATION * self.size_of_terms(batch), 0.0, values)
        return values

    def _mean_estimate(self, outcome: Outcome, tolerance: Tolerance | None) -> Estimate:
        may_be_rare = self.output.is_users_own and self.discretization.problem.dimension > 0
        warn_about_values(f"the output {self.name!r}", outcome, self.key, may_be_rare)
        return to_estimate(outcome.statistics[self.key], outcome, tolerance, may_be_rare)

    def _answers(self, outcome: Outcome, tolerance: Tolerance | None) -> Answers:
        return outcome.answers.get(self.key, Answers())

    def _sign(self, estimate: Estimate) -> tuple[float, str]:
        """Its sign, or 0 if it has no one sign; and where that was seen."""
        if (curve := estimate.distribution) is None:
            return 0.0, ""
        return float(curve.lowest.value > 0) - float(curve.highest.value < 0), "in every sample"


def _warn_about_answers(name: str, answers: Answers) -> None:
    for quantile in answers.quantiles:
        if np.isfinite(quantile.value).all() and quantile.half_width == np.inf and quantile.map is None:
            warn(
                f"too few samples lie beyond the {quantile.level:g} quantile of {name!r} to bound it. Use more points."
            )
    for event in answers.doubts:
        warn(
            f"importance sampling found no design point for {name!r} {event.side} {event.threshold:g}, so its small "
            "probability is from the plain samples alone. If it can happen at all, use more points."
        )
