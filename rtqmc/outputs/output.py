"""The interface of an output.

A built-in output is a frozen dataclass whose fields are its keys in a study file. It names its `kind`, and defines
`bind` for its values and `in_words` for the report. The other methods have defaults. An output that is not simply a
number or a vector also names the subclass of `BoundOutput` that sums it.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.checks import number_above, one_of
from rtqmc.base.errors import InputError, located, warn
from rtqmc.discrete.discretization import Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.fields.inputs import InputValues
from rtqmc.fields.tensors import Tensor
from rtqmc.mesh import Mesh
from rtqmc.model.adjoint import for_changes
from rtqmc.model.solution import Solution, batch_of, require_one_flow, shaped_like
from rtqmc.model.solution_map import Wells, due_to, wells_named
from rtqmc.outputs.bound import BoundOutput
from rtqmc.outputs.keywords import KEYWORDS, Component, Display, TakesSharedKeywords, When, keyword_groups
from rtqmc.problem import Problem
from rtqmc.qmc.integrand import sample_values
from rtqmc.qmc.quantiles import Questions
from rtqmc.schemes import Scheme
from rtqmc.solvers.batch import FIELDS, Batch
from rtqmc.solvers.transient.history import History, Reading

Measure = Callable[[Batch], Floats]
"""An output bound to a discretization. It gives shape (B,) or (components, B)."""

AdjointLoad = Callable[[Floats, Tensor], Loads]
"""Takes a batch's scalar resistivity (cells, Q, B), and its tensor."""

SUBJECTS = {"u": "head", "gradient": "head's gradient", "flux": "flux", "thickness": "saturated thickness"}

IF_GIVEN = {"described": "unless it has its default"}
"""Metadata for a key that older checkpoints lack, so that they still match."""


@dataclass(frozen=True, kw_only=True)
class Output(metaclass=TakesSharedKeywords):
    """A quantity of interest. All outputs take the keywords below, and can be called on a `Solution`.

    To make your own, subclass this or a built-in output and define `evaluate`. Define `check` too if it can tell from
    the mesh alone that it is wrongly set up. As a frozen dataclass, its fields go into results and checkpoints.

    Args:
        tolerance: The half-width of the 95% interval to reach. With the next, it replaces the run's tolerances.
        relative_tolerance: The same, over the size of the value.
        quantiles: For a scalar, levels such as `[0.05, 0.95]`.
        above, below: For a scalar, thresholds whose probabilities are wanted.
        unit: A label such as "m³/d", for tables, pictures and the report. Nothing is converted.
        window: The part of the domain that its maps show, as `[[x0, y0], [x1, y1]]`.
        times: In a problem in time, those of its series, in place of the problem's.
        over_time: "max", "min", "mean" or "integral", for that in place of a series.

    >>> import rtqmc
    >>> @dataclass(frozen=True)
    ... class HighestHead(rtqmc.Output):
    ...     region: str
    ...
    ...     def evaluate(self, solutions):
    ...         return solutions.u[:, solutions.mesh.region(self.region)].max(axis=1)
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="conductivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> round(rtqmc.estimate(model, {"peak": HighestHead("inner", tolerance=1e-3)})["peak"].mean, 2)
    0.08
    """

    tolerance: float | None = None
    relative_tolerance: float | None = None
    questions: Questions = dataclasses.field(default=Questions(), repr=False, metadata=KEYWORDS)
    shown_as: Display = dataclasses.field(default=Display(), repr=False, compare=False, metadata=KEYWORDS)
    when_read: When = dataclasses.field(default=When(), repr=False, metadata=KEYWORDS)
    kind: ClassVar[str] = ""
    is_linear_in_flow: ClassVar[bool] = False
    bound_as: ClassVar[type[BoundOutput]] = BoundOutput
    can_jump_with_y: ClassVar[bool] = False
    converges_evenly: ClassVar[bool] = True  # under refinement; a value at a point does not
    has_pathlines: ClassVar[bool] = False  # which a method `paths` then gives
    has_chance_map: ClassVar[bool] = False  # which needs all samples on one mesh
    may_have_bounds: ClassVar[bool] = False  # unless `why_no_bounds`
    if TYPE_CHECKING:
        quantiles: float | Sequence[float] = ()
        above: float | Sequence[float] = ()
        below: float | Sequence[float] = ()
        unit: str = ""
        window: Sequence[Sequence[float]] | None = None
        times: Sequence[float] | None = None
        over_time: str | None = None

    def __post_init__(self) -> None:
        for name in ("tolerance", "relative_tolerance"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, number_above(name, getattr(self, name)))

    def check_questions(self) -> None:
        """Refuse quantiles and thresholds, if it is known not to be a scalar."""

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuse a scheme that cannot give it."""

    def check(self, mesh: Mesh) -> None:
        """Refuse names and points that the mesh lacks. It is cheap, so it can come before any long work."""

    def check_problem(self, problem: Problem) -> None:
        """As `check`, and also refuse what the problem's conditions and wells rule out."""
        self.shown_as.check(problem.mesh)
        self.when_read.check(problem, self.shown_as.unit)
        self.check(problem.mesh)

    @property
    def due_to_wells(self) -> Wells:
        """The wells whose effect it measures, or none if it measures the whole solution."""
        return ()

    def series_times(self, problem: Problem) -> tuple[float, ...] | None:
        """Those at which it has a value, or None if it is no series."""
        return None if problem.time is None or self.when_read.over_time else self.when_read.times_in(problem)

    def evaluate(self, solutions: Solution) -> ArrayLike:
        """The values for a batch of n solutions, of shape (n,) or (n, ...)."""
        batch = due_to(self._batch_of(solutions), self.due_to_wells)
        measure = for_changes(self.bind(batch.discretization))
        return np.moveaxis(
            (self.reading(batch.discretization, measure) if isinstance(batch, History) else measure)(batch), -1, 0
        )

    def bind(self, discretization: Discretization) -> Measure:
        """For the built-in outputs, in place of `evaluate`: do all that does not depend on y."""
        raise InputError(f"the output {type(self).__name__} computes nothing. Give its class an evaluate method.")

    @property
    def is_users_own(self) -> bool:
        """Whether it runs a user's code, of which nothing is known but the values that it gives."""
        return type(self).evaluate is not Output.evaluate or not type(self).bind.__module__.startswith("rtqmc.")

    def as_measure(self, discretization: Discretization) -> Any:
        """The output as a function of a batch, or of the part of it that is due to its wells; or of a `History`."""
        measure = self.at_one_time(discretization)
        return measure if discretization.problem.time is None else self.reading(discretization, measure)

    def reading(self, discretization: Discretization, measure: Callable[[Batch], Any]) -> Reading:
        """A measure of its own, at its times."""
        problem, when = discretization.problem, self.when_read
        wells, is_linear = wells_named(problem, self.due_to_wells), self.is_linear_in_flow and not self.is_users_own
        return Reading(measure, when.times_in(problem), when.over_time, wells, is_linear)

    def at_one_time(self, discretization: Discretization) -> Measure:
        """The output as a function of one flow."""
        if type(self).evaluate is not Output.evaluate:
            return partial(_evaluated, self)
        return self.bind(discretization) if discretization.problem.is_linear else for_changes(self.bind(discretization))

    def with_recovery(self) -> Output:
        """The output with the same limit whose values on a mesh are the most accurate."""
        return self

    def convergence_order(self, scheme: Scheme) -> int:
        """The order in h that the scheme gives it on a smooth problem, to rank schemes by."""
        return min(scheme.head_order, scheme.flux_order)

    def size_of_terms(self, batch: Batch) -> float:
        """The size of the terms that the value is summed from, if they may cancel. It tells rounding from a result."""
        return 0.0

    def warn_about(self, name: str, discretization: Discretization, typical: Callable[[], Any]) -> None:
        """Any doubts that only a solution can show. The function gives a `Batch` or a `History`."""

    def warn_about_sign(self, name: str, sign: float, where: str) -> None:
        """A fall is negative, so asking for one above 5 gives a chance of 0, which would reassure wrongly."""
        if self.due_to_wells and sign < 0:
            for threshold in [value for value in self.questions.above if value > 0][:1]:
                warn(
                    f"{name!r} is the change due to wells, and was negative {where}, so it is never above "
                    f"{threshold:g}. For a fall of more than that, write below = [{-threshold:g}]."
                )

    def adjoint_loads(self, discretization: Discretization) -> list[AdjointLoad]:
        """For a linear output, those of each component. Their solutions say how much an error at each place matters."""
        return []

    def is_the_total_energy(self) -> bool:
        """Whether the primal-dual gap is its own error, with no need of an adjoint."""
        return False

    def why_no_bounds(self, mixed: Discretization, inputs: InputValues) -> str | None:
        """Why `rt` and `conforming` may fail to enclose it, for some of these values of the random inputs."""
        raise NotImplementedError

    def bounds_from(self, mixed: Batch, primal: Batch) -> Floats | None:
        """Its lower and upper bound (2, B) by those two schemes' solutions, unless its primal-dual gap gives them."""
        return None

    def cells_read(self, mesh: Mesh, batches: Iterable[Batch]) -> Ints:
        """If it has no adjoint: the cells that it reads in these solutions, which a finer mesh should divide."""
        return np.arange(mesh.cell_count)

    def why_no_limit(self, mesh: Mesh, well_cells: Ints) -> str | None:
        """Why it would not settle under refinement, if point wells pump in these cells."""
        return None

    def inputs_used(self) -> set[str]:
        """The random inputs that its own keys name."""
        return set()

    def in_words(self) -> str:
        """What it is, as a noun phrase for a reader who has not seen the study."""
        return ""

    def sign_in_words(self) -> str:
        """A sentence on what its sign means, if that is not plain."""
        return ""

    def meaning_in_words(self) -> tuple[str, str]:
        """Its noun phrase and the sentence on its sign, with any wells that it is due to and `over_time`."""
        return self.when_read.in_words(*self._meaning_at_one_time())

    def _meaning_at_one_time(self) -> tuple[str, str]:
        return self.in_words(), self.sign_in_words()

    def assumptions_in_words(self, mesh: Mesh) -> str:
        """What its value rests on and is easily overlooked, as a noun phrase."""
        return ""

    def assumptions_with_aquifer(self, mesh: Mesh) -> str:
        """The same, if the problem has an aquifer."""
        return self.assumptions_in_words(mesh)

    def boundaries_to_draw(self) -> tuple[str, ...]:
        """The names of the boundaries and lines that maps should show for it."""
        return ()

    def points_to_draw(self) -> list[tuple[str, Floats]]:
        """The same for points, each with its kind of `Marker`."""
        return []

    def __call__(self, solution: Solution) -> Any:
        """The value for one solution, a number or a vector; for a batch, these along a first axis.

        For the solutions at several times it is a series, or what it takes `over_time`.
        """
        flow = self._checked_flow(solution)
        measure_on = self.as_measure if isinstance(flow, History) else self.at_one_time
        return shaped_like(solution, measure_on(flow.discretization)(flow))

    def _checked_flow(self, solution: Solution) -> Batch:
        """The part of a solution that it measures, if it can."""
        batch = self._batch_of(solution)
        self.check_problem(batch.discretization.problem)
        if not isinstance(batch, History) and (keys := self.when_read.describe()):
            raise InputError(
                f"the output has {next(iter(keys))}, and this is the solution at one time. Call it on all that "
                "model.solve gives; or in a function of your own, give that key to the Functional."
            )
        return due_to(batch, self.due_to_wells)

    def _batch_of(self, solution: Solution) -> Batch:
        batch = batch_of(solution)
        if not (self.due_to_wells or isinstance(self, LinearOutput)):
            require_one_flow(batch, f"an output of the kind {self.describe()['kind']!r}")
        return batch

    def in_a_table(self, solution: Solution) -> Any:
        """What stands for it in a table of one solution."""
        return self(solution)

    def describe(self) -> dict[str, Any]:
        """The output as a study file gives it, without its tolerances."""
        shared = {field.name for field in dataclasses.fields(Output)} | set(keyword_groups(self))
        keys = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name not in shared
            and not (field.metadata == IF_GIVEN and getattr(self, field.name) == field.default)
        }
        plain = {key: _as_json(value) for key, value in keys.items() if value is not None}
        return (
            {"kind": self.kind or type(self).__name__} | plain | self.when_read.describe() | self.questions.describe()
        )


@dataclass(frozen=True, kw_only=True)
class LinearOutput(Output):
    """An output that is linear in the solution. With `due_to`, it is its value with those wells less that without."""

    due_to: str | Sequence[str] | None = None
    is_linear_in_flow = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.due_to is not None:
            object.__setattr__(self, "due_to", names("due_to", self.due_to, "wells"))

    @property
    def due_to_wells(self) -> tuple[str, ...]:
        """Those of `due_to`."""
        return tuple(sorted(set(self.due_to or ())))

    def check_problem(self, problem: Problem) -> None:
        """Refuse a well that the problem lacks."""
        super().check_problem(problem)
        with located("due_to"):
            for name in self.due_to_wells:
                one_of("well", name, problem.wells)

    def _meaning_at_one_time(self) -> tuple[str, str]:
        """With `due_to`, it is a change."""
        if not self.due_to_wells:
            return super()._meaning_at_one_time()
        return f"the change that {quoted(self.due_to_wells)} causes in {self.in_words()}", "A negative value is a fall."


@dataclass(frozen=True, kw_only=True)
class DirectedOutput(LinearOutput):
    """A linear output `of` a field, which takes the keyword `direction` if that field is a vector."""

    component_wanted: Component = dataclasses.field(default=Component(), repr=False, metadata=KEYWORDS)
    if TYPE_CHECKING:
        direction: Sequence[float] | None = None

    def check_problem(self, problem: Problem) -> None:
        """Refuse a direction that does not fit the field or the mesh."""
        super().check_problem(problem)
        if (direction := self.component_wanted.direction) is not None:
            if vars(self)["of"] == "u":
                raise InputError('direction is for the "gradient" or the "flux", and u is a number. Leave it out.')
            require_dimension("direction", direction, problem.mesh)

    def describe(self) -> dict[str, Any]:
        """The output as a study file gives it."""
        direction = self.component_wanted.direction
        return super().describe() | ({} if direction is None else {"direction": direction})

    def _subject(self) -> str:
        direction = self.component_wanted.direction
        return SUBJECTS[vars(self)["of"]] + ("" if direction is None else f" along {point_in_words(direction)}")


def field_named(of: Any, known: Sequence[str] = FIELDS) -> str:
    """The field that an output's `of` names."""
    if isinstance(of, str) and of == "thickness" and of not in known:
        raise InputError(
            'only the kind "field" gives the thickness. Give that a region; or for a point, ask for "u" and take away '
            "the bottom."
        )
    return one_of("field", of, known)


def names(what: str, value: object, of: str) -> tuple[str, ...]:
    """One name, or a list of them, as a tuple."""
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple) or not listed or not all(isinstance(name, str) for name in listed):
        raise InputError(f'{what} is {value!r}. Give the names of one or more {of}, such as ["north"].')
    return tuple(listed)


def _evaluated(output: Output, batch: Batch) -> Floats:
    return sample_values(output.evaluate(Solution(batch)), len(batch.y))


def _as_json(value: Any) -> Any:
    """`value` if JSON can hold it, or else a word for its kind."""
    plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    try:
        json.dumps(plain, allow_nan=False)
    except (TypeError, ValueError):
        return "<function>" if callable(value) else f"<{type(value).__name__}>"
    return plain


def require_steady(problem: Problem, what: str) -> None:
    """Refuse a problem in time, for an output that follows particles."""
    if problem.time is not None:
        raise InputError(
            f"{what} needs steady flow, and this problem has [time]. Particles cannot be followed through a flow that "
            "changes. Use a steady problem with the mean rates for this output."
        )


def require_dimension(what: str, vector: tuple[float, ...], mesh: Mesh) -> None:
    """Refuse a point or direction with the wrong number of coordinates."""
    if len(vector) != (dim := mesh.dim):
        raise InputError(f"{what} has {len(vector)} coordinates, and the mesh is {dim}D. Give {dim}.")


def pointwise_order(of: str, scheme: Scheme) -> int:
    """The order of the values of "u", the "gradient" or the "flux"."""
    return scheme.head_order if of == "u" else scheme.flux_order


def quoted(value: str | Sequence[str]) -> str:
    """One or more names, for a sentence."""
    return " with ".join(f"“{name}”" for name in ([value] if isinstance(value, str) else value))


def point_in_words(at: Any) -> str:
    """A point's coordinates, for a sentence."""
    return f"({', '.join(f'{x:.10g}' for x in at)})"
