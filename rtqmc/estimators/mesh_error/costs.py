"""How fine a mesh, and how many samples, the estimate of the mesh's error can afford.

Costs come from the model of `Plan`, never from a clock, so that a seed fixes the bits of a result.
"""

from typing import NamedTuple

import numpy as np

from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.instants import Instants
from rtqmc.estimators.mesh_error.primal_dual import are_lone
from rtqmc.mesh.cells import kind_of
from rtqmc.results.iterations import Iterations
from rtqmc.solvers.plan import INTERPRETER_BYTES, budget_bytes, cost_in_time, field_seconds, table_bytes

FULL_RUN = 4096  # solves, from which on every output gets a figure whatever that costs
_FREE_SECONDS, _SHARE_OF_A_RUN = 1.0, 0.08  # the estimate takes one core, while a run is taken to have two
_SECONDS_FOR_A_FIGURE, _IN_TIME = 4.0, 20.0  # that a shorter run may spend on the first one: if steady, and if not

_FEWEST_SAMPLES, FEWEST_FOR_ENDS, _FEWEST_FOR_A_RATIO = 8, 4, 2  # the last two are for the gap
_FOR_TIME, _TIGHTENING = 4, 3.0  # samples for the error from time, and what a tighter tolerance makes of their cost
_FOR_JUMPS = 64  # samples, if a smaller mesh leaves time for them
_MOST_LOCAL = 0.75  # of the cells of a uniform refinement
_LEAST_GROWTH, _LEAST_TO_FIT = 1.5, 1.15  # of the cells in one step; and the same where memory is short

# In samples of a full batch: making a mesh, making a model, its symbolic factorization, and a sample that is lone or
# in a small batch.
_MESHING, _BUILDING, _ANALYSING, _LONE, _IN_A_SMALL_BATCH = 20, 35, 60, 8, 2.5
_PAIRED = 2.0  # solves on the run's mesh for each on a finer one: as it is, as recovered, or for fields
_SECONDS_A_MODEL = 0.015
# A batch in time takes this however few its samples, for each steady sample's work, times the root of its cells.
# An iteration's own overhead counts as so many more cells.
_SECONDS_A_CALL, _CELLS_OF_ITERATING = 0.4e-3, 200
_SECONDS_A_CELL = {1: 0.1e-6, 2: 0.25e-6, 3: 1.3e-6}  # a sample of rt or of conforming, on average
_ITERATING = 3.0  # the same for a problem that is not linear, over that
_EXPONENT = {1: 1.0, 2: 1.1, 3: 1.35}  # of a sample's time in the cells
_FACTOR_BYTES_A_CELL = 1e3  # for each dimension
_IN_THE_MAKING = 1.6  # a model's peak memory while it is built, over what it keeps
_AN_ADJOINT, _RECOVERY = 0.4, 0.3  # of a sample; the second is for fields, and again for particles


class Effort(NamedTuple):
    """One mesh's cells over those of the run's mesh, the samples of the run's scheme, and those of the gap."""

    growth: float
    samples: int
    gap_samples: int


class Costs:
    """The time and memory that are left, for a run of so many `solves` whose outputs have so many `adjoints`."""

    def __init__(
        self,
        own: ModelIntegrand,
        solves: float,
        adjoints: int,
        most_samples: int,
        seconds: float,
        iterations: Iterations | None,
    ) -> None:
        model, plan, self._problem = own.model, own.model.plan, own.model.problem
        self._mesh, self._is_random, self._most_samples = model.mesh, model.dimension > 0, most_samples
        self._solves = 1 + _AN_ADJOINT * len({each.due_to_wells for each in own.outputs.values()} - {()})
        # The changes in an output that can jump scatter widely, and following particles costs time.
        can_jump = any(each.can_jump_with_y for each in own.outputs.values())
        self._wanted = min(_FOR_JUMPS, most_samples) if can_jump else _FEWEST_SAMPLES
        self._gap_solves = self._solves + _AN_ADJOINT * adjoints + 0.5
        self._in_time, self._pass, patience = 1.0, 0.0, _SECONDS_FOR_A_FIGURE
        if (
            self._problem.time is not None
        ):  # the run has shown what its steps take, and each instant has a factorization
            self._in_time = cost_in_time(self._problem) if iterations is None else iterations.mean / _ITERATING
            cells = self._mesh.cell_count + _CELLS_OF_ITERATING * (iterations is not None)
            self._pass = _SECONDS_A_CALL * cells**0.5 * self._in_time
            instants = max(len(Instants.of(each, self._problem).times) for each in own.outputs.values())
            self._gap_solves, patience = self._solves * self._in_time + instants * (self._gap_solves + 1), _IN_TIME
        self._solves += _RECOVERY * (own.has_fields + can_jump)
        # Observations read all over the mesh, and each sample is solved once more to find where they move it.
        self._can_be_local = kind_of(model.mesh.fem).is_simplex and not model.problem.observations
        self._solves = (self._solves + bool(model.problem.observations)) * self._in_time
        steady = own.workload.seconds / cost_in_time(self._problem)  # the unit of all solves
        self.left = max(_FREE_SECONDS, seconds, _SHARE_OF_A_RUN * solves * self._solves * steady)
        self._patience = np.inf if solves >= FULL_RUN or seconds else patience
        self._field = field_seconds(model.problem)
        self._own = steady - self._field / cost_in_time(self._problem)
        self._pair = _SECONDS_A_CELL[model.mesh.dim] * model.mesh.cell_count
        self._pair *= 1 if model.problem.is_linear else _ITERATING
        self._others = 2 - (model.scheme.label in ("rt", "conforming") and model.scheme.averaging == "none")
        self.for_time, self._tightening = min(_FOR_TIME, most_samples), 0.0
        if self._problem.time is not None:
            self._tightening = _TIGHTENING * (self._pass + self._own * self.for_time * self._solves)

        held = plan.memory - plan.batch * plan.sample_bytes
        self._spare_bytes = max(budget_bytes(model.mesh, model.settings.memory_gb), plan.memory) - held
        self._own_bytes = _IN_THE_MAKING * (held - INTERPRETER_BYTES) + 4 * plan.sample_bytes
        self._table_bytes = (
            table_bytes(model.problem, model.settings.scheme_for(model.problem, "rt")) - INTERPRETER_BYTES
        )

    def seconds(self, effort: Effort) -> float:
        """The time that one mesh takes."""
        growth, samples, gap_samples = effort

        def in_samples(count: int, solves: float) -> float:
            is_lone = are_lone(count, self._problem) and self._mesh.dim < 3
            return count * solves * _LONE if is_lone else _ANALYSING + count * solves * _IN_A_SMALL_BATCH

        own = self._own * (_BUILDING + in_samples(samples, self._solves)) + self._pair * _MESHING if samples else 0.0
        pair = self._pair * (self._others * _BUILDING + 2 * in_samples(gap_samples, self._gap_solves))
        any_mesh = (1 + self._others) * _SECONDS_A_MODEL + self._field * (samples + 2 * gap_samples)
        again = samples * self._solves * (self._own + self._field / self._in_time) * _PAIRED  # on the run's own mesh
        again += self._pass * (_PAIRED * bool(samples) + growth**0.5 * (bool(samples) + 2 * bool(gap_samples)))
        return any_mesh + again + growth ** _EXPONENT[self._mesh.dim] * (own + pair * bool(gap_samples))

    def fits(self, effort: Effort) -> bool:
        """Whether the memory budget holds it, beside the run's own model."""
        return self._bytes(effort) <= self._spare_bytes

    def _bytes(self, effort: Effort) -> float:
        models = 2 if effort.samples else self._others  # the pair is gone before any third model is made
        pair = models * self._table_bytes + _FACTOR_BYTES_A_CELL * self._mesh.dim * self._mesh.cell_count
        return effort.growth * max(self._own_bytes * bool(effort.samples), pair * bool(effort.gap_samples))

    def spend(self, effort: Effort) -> Effort:
        """Take its time from what is left."""
        self.left -= self.seconds(effort)
        return effort

    def first(self) -> Effort | None:
        """That of the gap on the run's own mesh; or None, if that is too dear."""
        least = self.least(1.0)
        # In time a gap gives no figure, unless a finer mesh follows.
        seconds = self.seconds(least) if self._problem.time is None else self._least_in_all
        if not self.fits(least) or seconds > max(self.left, self._patience):
            return None
        self.left -= self._tightening
        return self.spend(self._with_more("gap_samples", least, self._most_samples, self.left / 8))

    def next(self, last: Effort, is_uniform: bool = False) -> Effort | None:
        """The step after the `last`: a uniform refinement if it must be or can be afforded, or else a local one."""
        is_first, uniform = not last.samples, last.growth * 2**self._mesh.dim
        fewest = last.samples // 4  # fewer would add more noise than the step takes away

        def is_affordable(effort: Effort) -> bool:
            return self.fits(effort) and self.seconds(effort) <= self.left

        effort: Effort | None = self.least(uniform, fewest)
        if not is_uniform:
            # A local refinement makes the mesh irregular, which adds noise. So it must save much to be worth that.
            local = np.geomspace(_MOST_LOCAL * uniform, _LEAST_GROWTH * last.growth, 10)
            growths = [[uniform], local if self._can_be_local else []]
            wishes = [(self._wanted, self._wanted // 2)] * is_first + [(fewest,)]
            efforts = [self.least(g, count) for wish in wishes for some in growths for count in wish for g in some]
            effort = next(filter(is_affordable, efforts), None)
            if effort is None and is_first:
                effort = self._last_resort(efforts[-1])
        if effort is None:
            return None
        share = 0.5 if self.seconds(effort) < self.left / 3 else 1.0  # the rest is for another step
        effort = self._with_more("samples", effort, last.samples or self._most_samples, share * self.left)
        if effort.gap_samples:
            effort = self._with_more("gap_samples", effort, min(last.gap_samples, effort.samples), self.left / 4)
        return self.spend(effort)

    def least(self, growth: float, samples: int = 0) -> Effort:
        """A mesh with the fewest samples that tell anything."""
        counts = (0, FEWEST_FOR_ENDS) if growth == 1 else (max(samples, _FEWEST_SAMPLES), _FEWEST_FOR_A_RATIO)
        return Effort(growth, *(count if self._is_random else min(count, 1) for count in counts))

    def why_not(self) -> str:
        """What the least that `first` and `next` have refused would take, as the end of a sentence."""
        if not self.fits(effort := self._least_step):
            return (
                f"needs a memory budget that is about {(self._bytes(effort) - self._spare_bytes) / 1e9:.1g} GB larger."
            )
        seconds = self._least_in_all
        return f"would add about {seconds:.0f} s. rtqmc budget takes that time, as does a run of {FULL_RUN:,} solves."

    @property
    def _least_step(self) -> Effort:
        return self.least(_LEAST_GROWTH if self._can_be_local else 2**self._mesh.dim)

    @property
    def _least_in_all(self) -> float:
        return self.seconds(self._least_step) + self.seconds(self.least(1.0)) + self._tightening

    def _last_resort(self, smallest: Effort) -> Effort | None:
        """Some outputs have no figure without a finer mesh, so that may take longer, or do without a dear gap."""
        bare = smallest._replace(gap_samples=0)
        efforts = (
            [smallest, bare] if self.seconds(smallest) <= max(3 * self.seconds(bare), _SECONDS_FOR_A_FIGURE) else [bare]
        )
        if self._can_be_local:
            efforts += [bare._replace(growth=growth) for growth in np.geomspace(_LEAST_GROWTH, _LEAST_TO_FIT, 4)]
        return next((each for each in efforts if self.fits(each) and self.seconds(each) <= self._patience), None)

    def _with_more(self, key: str, effort: Effort, most: int, seconds: float) -> Effort:
        """With its samples of one kind doubled, as often as that takes no more than so many `seconds`."""
        counts = [count for count in 2 ** np.arange(10, 1, -1) if getattr(effort, key) < count <= most]
        efforts = (effort._replace(**{key: int(count)}) for count in counts if self._is_random)
        return next((each for each in efforts if self.seconds(each) <= seconds), effort)
