"""A few samples on the run's mesh and on finer ones, and what they show of each output's convergence."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats, Ints
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.estimators.mesh_error.costs import FEWEST_FOR_ENDS, Costs, Effort
from rtqmc.estimators.mesh_error.extrapolation import LEAST_GAIN, Convergence, Measured, Step, answer_count, moves
from rtqmc.estimators.mesh_error.primal_dual import Gap, SchemePair, are_lone, batches_of
from rtqmc.mesh import Mesh, Refinement, refine
from rtqmc.mesh.mesh import selected_anew
from rtqmc.mesh.refinement import bisect
from rtqmc.model.solution_map import SolutionMap
from rtqmc.problem import Problem
from rtqmc.qmc.rules import antithetic_samples
from rtqmc.results.estimate import Estimate

_MOST_ADJOINTS, _MOST_STEPS = 64, 12
_PATHS = 8  # the samples whose particles show where to refine
_QUADRATURE_OF_BOUNDS = 4
_NO_GAP = 1e-9  # of its ends
_CLOSURE = {1: 1.0, 2: 1.2, 3: 3.0}  # the cells that bisection adds to stay conforming, over those that were asked for


class Refinements:
    """Each output's `convergence`, or the reason why it has none. A field's is that of its squared error.

    The changes are those of the recovered outputs, which converge more evenly. `seconds` is any time that may be spent
    beyond a share of the run's; with it there are more samples, and a quadrature that suits bounds.
    """

    def __init__(self, own: ModelIntegrand, estimates: Mapping[str, Estimate], solves: float, seconds: float) -> None:
        model, self.estimates = own.model, estimates
        self.own, self.reasons, self.is_cut = own, dict[str, str](), False
        recovered = {name: output.with_recovery() for name, output in own.outputs.items()}
        self.recovered = own if recovered == dict(own.outputs) else ModelIntegrand(model, recovered)
        sizes = [np.size(estimates[name].mean) for name, each in own.bound.items() if not each.is_field]
        most = (512 if seconds else 128) if model.dimension else 1
        self.costs = Costs(own, solves, sum(size for size in sizes if size <= _MOST_ADJOINTS), most, seconds)
        self._y = antithetic_samples(most, model.dimension, model.distribution)
        self._quadrature = _QUADRATURE_OF_BOUNDS if seconds else None
        self.convergence = {
            name: Convergence(
                size**2 if own.bound[name].is_field else size,
                0.0 if own.bound[name].is_field else estimates[name].half_width or 0.0,
                own.outputs[name].converges_evenly and not own.bound[name].is_field,
                model.scheme.flux_order == 1 and model.scheme.averaging == "none",
                Measured(*np.zeros((3, answer_count(estimates[name])))),
            )
            for name, size in own.rounding(estimates).items()
        }
        self.flips = dict.fromkeys(own.outputs, 0.0)  # the share of the samples that are infinite on just one mesh
        self.finest, self.effort, self.gaps = self.recovered, Effort(1.0, 0, 0), dict[str, Gap]()
        self.first_gaps, self._count = self.gaps, 0
        self._own_values = self._last_values = dict[str, Floats]()

    def start(self) -> None:
        """Find the gaps on the run's own mesh, if that can be afforded."""
        if effort := self.costs.first():
            self.effort = effort
            self.own.model.operator.release()
            self._solve_own(effort.gap_samples)
            self._add_gaps(self.own.model.problem, effort.gap_samples)
            self.first_gaps = self.gaps

    def refine(self, times: int | None = None) -> None:
        """Refine so many `times` uniformly; or else until the errors are known well enough, or time or memory ends."""
        for _ in range(times or _MOST_STEPS):
            errors = (each.error() for name, each in self.convergence.items() if self._can_improve(name))
            if times is None and not self.is_cut and all(error is not None and error.is_final for error in errors):
                break
            if not (self.gaps or times) or not (effort := self.costs.next(self.effort, is_uniform=bool(times))):
                break
            self._step(effort)
        for name in filter(self.why_no_limit, self.convergence):
            self.convergence[name].ends, self.convergence[name].has_stalled = [], True

    def follow(self, coarser: SolutionMap) -> None:
        """For a multilevel run, whose own changes give its bias: see whether the gaps fell in its last step."""
        fine, pair = self.own.model.mesh, SchemePair(coarser.problem, coarser, self._quadrature)
        gaps = pair.gaps(self.own.outputs, self._y[: self.effort.gap_samples], coarser.problem) if self.gaps else {}
        is_misshapen = selected_anew(fine) is not fine  # all levels keep the shapes that the first mesh gave its names
        for name, each in self.convergence.items():
            each.bias = (self.estimates[name].bias or 0.0) ** (1 + self.own.bound[name].is_field)
            if gaps:
                self._ratio_of_gaps(name, gaps[name], self.gaps[name], coarser.mesh, fine)
            each.has_stalled |= is_misshapen
            if self.why_no_limit(name):
                each.ends, each.has_stalled = [], True

    def why_no_limit(self, name: str) -> str | None:
        """Near a point well, the flow has no limit that the meshes could show."""
        output, problem = self.own.outputs[name], self.finest.model.problem
        wells = [well for key, well in problem.wells.items() if key in output.due_to_wells or not output.due_to_wells]
        cells = [cell for well in wells if well.at is not None and well.pumping != 0 for cell in well.cells]
        return output.why_no_limit(problem.mesh, np.array(cells)) if cells and problem.mesh.dim > 1 else None

    def _can_improve(self, name: str) -> bool:
        is_endless = self.own.bound[name].is_field and self.convergence[name].steps and self.why_no_limit(name)
        return name not in self.reasons and not is_endless

    def _step(self, effort: Effort) -> None:
        self._solve_own(max(effort.samples, self.effort.gap_samples))
        coarse, first, before = self.finest.model.mesh, self.own.model.mesh, self.gaps
        read = {name: coarse.cell_measures for name in self.convergence if not self._has_own_gap(name)}
        if effort.growth >= 0.99 * self.effort.growth * 2**coarse.dim:
            mesh = refine(coarse).mesh
        else:
            read = {name: self._parts_read(name) for name in read}
            parts = [gap.shares for name, gap in before.items() if self._can_improve(name)] + list(read.values())
            added = (effort.growth * first.cell_count - coarse.cell_count) / _CLOSURE[coarse.dim]
            shares = np.sum([part / (part.sum() or 1.0) for part in parts], axis=0)
            mesh = bisect(coarse, _halvings(shares, added, coarse.dim)).mesh
        self.own.model.operator.release()
        self.finest = self.recovered  # so that the last model is freed before the next is made
        named, self.effort, self.gaps = selected_anew(mesh), effort, {}
        model = self._add_gaps(self.own.model.problem.on(named), effort.gap_samples) if effort.gap_samples else None
        self.finest = fine = ModelIntegrand(model or self.own.model.on(named), self.recovered.outputs)
        whole = Refinement(mesh, mesh.numberings[len(first.numberings)].numbers, np.zeros(0, dtype=int))
        fine.bound = {name: each.refining(self.recovered.bound[name], whole) for name, each in fine.bound.items()}
        values = self._values(fine, effort.samples)
        for name, each in self.convergence.items():
            if (change := self._change(name, self._last_values.get(name), values.get(name))) is None:
                continue
            # An output with no adjoint errs where the energy does, and also where it reads the solution.
            is_field, order = self.own.bound[name].is_field, self._order(name, fine.model)
            ratios = [_smooth_ratio(read[name], coarse, mesh, order * (1 + is_field))] if name in read else []
            if before:
                ratio = self._ratio_of_gaps(name, before[name], self.gaps.get(name), coarse, mesh)
                ratios.append(ratio ** min(1, order * (1 + is_field) / self._order_of_gap(name)))
            ratio = min(float(np.mean(ratios or [2.0**-order])), 0.95)
            each.steps.append(Step(change, ratio, max(ratio, 1 - LEAST_GAIN * (1 - ratio))))
        self._last_values = values

    def _has_own_gap(self, name: str) -> bool:
        return name in self.first_gaps and self.first_gaps[name].is_its_own

    def _order(self, name: str, model: SolutionMap) -> int:
        """Corners and rough fields seldom allow more than 2. Stabilizing a constant head spoils even that."""
        most = min(2, model.scheme.head_order) if model.scheme.is_stabilized else 2
        return min(most, self.recovered.outputs[name].convergence_order(model.scheme))

    def _order_of_gap(self, name: str) -> int:
        output, model = self.recovered.outputs[name], self.own.model
        is_pointwise = self._has_own_gap(name) and not output.converges_evenly
        return min(2, output.convergence_order(model.settings.scheme_for(model.problem, "rt"))) if is_pointwise else 2

    def _parts_read(self, name: str) -> Floats:
        """Each cell's share in the error of interpolation, among those that an output reads."""
        output, model = self.own.outputs[name], self.finest.model
        mesh, is_lone = model.mesh, model is not self.own.model and are_lone(self.effort.samples, model.mesh.dim)
        batches = map(model.solve, batches_of(model, self._y[:_PATHS], is_lone))
        cells = np.arange(mesh.cell_count) if output.is_users_own else output.cells_read(mesh, batches)
        return np.bincount(cells, minlength=mesh.cell_count) * mesh.cell_measures ** (1 + 2 / mesh.dim)

    def _ratio_of_gaps(self, name: str, before: Gap, after: Gap | None, coarse: Mesh, fine: Mesh) -> float:
        """How far a gap fell in a step, but no further than theory allows. It notes whether that shows a stall."""
        each, smooth = self.convergence[name], _smooth_ratio(before.shares, coarse, fine, self._order_of_gap(name))
        each.is_tested = after is not None
        if after is None:
            return smooth
        first, second = (np.ptp(gap.ends[..., : after.ends.shape[-1]], axis=0).mean() for gap in (before, after))
        if second <= max(_NO_GAP * np.abs(after.ends).mean(), each.rounding * after.is_its_own):
            each.has_stalled = False
            return smooth
        slowest = 1 - LEAST_GAIN * (1 - smooth)
        each.has_stalled = bool(second > slowest * first)
        return slowest if each.has_stalled else max(smooth, second / first)

    def _solve_own(self, count: int) -> None:
        """The first samples on the run's own mesh, as they are and as recovered."""
        if count <= self._count:
            return
        self._count, self._own_values = count, self._values(self.own, count)
        self._last_values = self._own_values if self.recovered is self.own else self._values(self.recovered, count)
        for name, each in self.convergence.items():
            if self.recovered.outputs[name] is not self.own.outputs[name]:
                each.known = self._change(name, self._own_values[name], self._last_values[name]) or each.known

    def _add_gaps(self, problem: Problem, count: int) -> SolutionMap | None:
        """Find the gaps on one more mesh. If one of their two schemes is the run's, its model comes back."""
        pair = SchemePair(problem, self.own.model, self._quadrature)
        self.gaps, self.is_cut = pair.gaps(self.own.outputs, self._y[:count], self.own.model.problem), pair.is_cut
        for name, gap in self.gaps.items():
            if gap.is_its_own and name not in self.reasons and count >= min(FEWEST_FOR_ENDS, len(self._y)):
                low, high = (Measured.of(self._moves(name, end, np.arange(count))) for end in gap.ends)
                self.convergence[name].ends.append((low, high))
                self.convergence[name].are_bounds = gap.are_bounds
        return next((model for model in pair.maps if model.scheme == self.own.model.scheme), None)

    def _values(self, integrand: ModelIntegrand, count: int) -> dict[str, Any]:
        """The first samples' numbers (components, n). For a field, its squared distance from the run's, with noise."""
        model, first = integrand.model, self.own.model
        numbers: dict[str, list[Floats]] = {name: [] for name, each in integrand.bound.items() if not each.is_field}
        fields = {name: _MeanField() for name in integrand.bound if name not in numbers}
        for together in batches_of(first, self._y[:count], is_lone=False):
            changes: dict[str, list[Floats]] = {name: [] for name in fields}
            for y in batches_of(model, together, model is not first and are_lone(count, model.mesh.dim)):
                for part, outputs in integrand.by_wells(model.solve(y)):
                    for each in outputs:
                        try:
                            if not each.is_field:
                                numbers[each.name].append(each.values(part).reshape(-1, len(y)))
                            elif model is not first:
                                changes[each.name].append(each.values(part))
                        except Exception as error:  # a user's function may suit one mesh only
                            self.reasons.setdefault(each.name, f"a finer mesh failed: {error}")
            if fields and model is not first:
                for name, own in self.recovered.values(first.solve(together), only_fields=True).items():
                    fields[name].add(np.concatenate(changes[name], axis=-1) - integrand.bound[name].from_coarse(own))
        found = {name: np.hstack(parts) for name, parts in numbers.items() if name not in self.reasons}
        return found | {name: field.square() for name, field in fields.items()}

    def _change(self, name: str, before: Any, after: Any) -> Measured | None:
        """How far an output's answers move from one mesh to the next; or None, with a reason."""
        if name in self.reasons:
            return None
        if self.own.bound[name].is_field:
            return after._replace(value=after.value - before.value)
        own, estimate = self._own_values[name][:, : after.shape[1]], self.estimates[name]
        if len(after) != len(own):
            self.reasons[name] = "its shape depends on the mesh"
            return None
        are_finite: Any = np.isfinite([own, before[:, : after.shape[1]], after]).all(axis=1)
        self.flips[name], kept = float(np.mean(are_finite[0] != are_finite[2])), np.flatnonzero(are_finite.all(axis=0))
        if len(kept) < min(4, after.shape[1]) or np.isinf(estimate.mean).any():
            if not self.convergence[name].steps:
                self.reasons[name] = "it is infinite in most samples, on this mesh or on a finer one"
            return None
        change = Measured.of(self._moves(name, after, kept) - self._moves(name, before, kept))
        if self.own.outputs[name].is_users_own and np.unique(own, axis=1).shape[1] < own.shape[1] / 2:
            # An indicator changes in few samples, and perhaps in none of these.
            unseen = max(np.ptp(own), np.sqrt(np.max(estimate.variance or 0.0))) / own.shape[1]
            change = Measured(change.value, np.hypot(change.noise, unseen), np.hypot(change.margin, 3 * unseen))
        return change

    def _moves(self, name: str, other: Floats, kept: Ints) -> Floats:
        estimate, own = self.estimates[name], self._own_values[name][:, kept]
        quantiles = np.array([part.value if np.isfinite(part.value) else estimate.mean for part in estimate.quantiles])
        thresholds = np.array([part.threshold for part in estimate.probabilities])
        return moves(own, other[:, kept], np.ravel(estimate.mean), quantiles, thresholds)


class _MeanField:
    """Sums the changes of a field."""

    def __init__(self) -> None:
        self._total: Any = 0.0
        self._waiting: Any = None
        self._squares, self._pairs = 0.0, 0

    def add(self, changes: Floats) -> None:
        """Take in more samples (..., B). A batch may end within an antithetic pair."""
        changes = changes if self._waiting is None else np.concatenate([self._waiting, changes], axis=-1)
        whole = changes.shape[-1] // 2 * 2
        means, self._waiting = (changes[..., :whole:2] + changes[..., 1:whole:2]) / 2, changes[..., whole:]
        self._total, self._squares = self._total + means.sum(axis=-1), self._squares + float(np.sum(means**2))
        self._pairs += whole // 2

    def square(self) -> Measured:
        """The squared norm of their mean, less what their noise adds to it."""
        if not self._pairs:
            return Measured(np.array([0.0 if self._waiting is None else np.sum(self._waiting**2)]), *np.zeros((2, 1)))
        square = float(np.sum(self._total**2)) / self._pairs**2
        noise = max(self._squares / self._pairs - square, 0.0) / max(self._pairs - 1, 1)
        # Noise that is spread over many cells moves a norm far less than its own size.
        return Measured(np.array([max(square - noise, 0.0)]), np.array([noise / 4]), np.array([noise / 2]))


def _smooth_ratio(parts: Floats, coarse: Mesh, fine: Mesh, order: float) -> float:
    """How far an error of this order falls on a smooth problem, if it has these `parts` in the coarse cells."""
    parents = fine.numberings[-1].numbers
    shares, parts = fine.cell_measures / coarse.cell_measures[parents], parts if parts.any() else coarse.cell_measures
    return float(parts[parents] @ shares ** (1 + order / coarse.dim) / parts.sum())


def _halvings(shares: Floats, added: float, dim: int) -> Ints:
    """How often to bisect each cell, so as to add about so many where they gain most. `dim` times halve its edges."""
    times = np.zeros(len(shares), dtype=int)
    times[np.argsort(-shares, kind="stable")[: 1 + int(added / (2**dim - 1))]] = dim
    return times
