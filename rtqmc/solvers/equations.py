"""The nonlinear equations of a batch, on the unknowns x (dofs, B) of a trace system.

Their residual is the imbalance of the problem that is frozen at x itself. It falls by `A δ` for a step δ if the laws
stay frozen: A is the matrix of Picard's iteration, which is symmetric. As the thickness and the yields follow, it also
rises by `N δ`. So the Jacobian is `A − N`.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtqmc.base.arrays import Floats, Ints
from rtqmc.discrete.basins import ClosedBasins
from rtqmc.discrete.laws import Frozen, Laws
from rtqmc.discrete.loads import Loads
from rtqmc.linalg.dense import largest
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.linalg.superlu import SparseLU
from rtqmc.solvers.linear import LinearSolver
from rtqmc.solvers.system import Assembler, Matrices
from rtqmc.solvers.trace_system import TraceStrategy

_ROUGH = 1e-5  # the accuracy of a correction
_OF_GIVEN_HEADS = 1e-3  # which may be far from any head in the ground

Correction = Callable[[Floats], Floats]
"""From imbalances to the step that would remove them, both of shape (free dofs, B)."""


class Iterate(NamedTuple):
    """The equations at `x`."""

    x: Floats
    frozen: Frozen
    imbalance: Floats


class Equations:
    """Those of the `laws`. A cell's own matrices are made once, since a thickness only scales them."""

    def __init__(self, strategy: TraceStrategy, basins: ClosedBasins, laws: Laws) -> None:
        self.strategy, self.system, self.basins, self.laws = strategy, strategy.system, basins, laws
        self.discretization, self.samples = laws.discretization, len(laws.coefficients.y)
        self._inverse = self.system.matrices(laws.coefficients).inverse
        self._given, self._of_wells = self._imbalance_of(laws.loads), dict[int, tuple[Ints, Floats]]()

    def smoothed(self, smoothing: float) -> "Equations":
        """The same with a `smoothing`, as for `Laws`."""
        easier = copy(self)
        easier.laws = Laws(self.discretization, self.laws.coefficients, self.laws.loads, smoothing)
        return easier

    def scale(self, x: Floats) -> Floats:
        """What errors in x are judged against, shape (B,). It is not 0 even if nothing flows."""
        table, heads = self.discretization.water_table, np.abs(self.laws.loads.exchange_heads)
        return largest(x) + _OF_GIVEN_HEADS * heads.max(axis=0, initial=0.0) + (0.0 if table is None else table.typical)

    def start_from(self, guess: Floats) -> Floats:
        """The unknowns with the right fixed values. The `guess` may have further rows, and one column for all."""
        x = np.empty((self.system.all_exchanges.shape[1], self.samples))
        x[: self.discretization.trace.count] = self.laws.loads.dirichlet
        x[self.system.free] = guess[self.system.free]
        return x

    def moved(self, x: Floats, step: Floats) -> Floats:
        """x after a step of its free unknowns."""
        x = x.copy()
        x[self.system.free] += step
        return x

    def frozen_at(self, x: Floats) -> tuple[Frozen, Floats]:
        """The laws at x, and the exchanges' drops within their bounds."""
        drops = self._drops(x)
        bounded = np.clip(drops, self.laws.lower, self.laws.upper)
        return self.laws.at(x, np.sign(drops - bounded)), bounded

    def at(self, x: Floats) -> Iterate:
        """The laws and the imbalance at x."""
        laws, (frozen, drops) = self.laws, self.frozen_at(x)
        flows = self._with_screens(laws.coefficients.conductances * drops)
        imbalance = self.system.imbalance_at(self._inverse, x, self.laws.ratios(frozen), flows, self._given)
        shortfalls = laws.loads.pumping - frozen.pumping
        for well in np.flatnonzero(shortfalls.any(axis=1)):
            rows, of_unit = self._of_well(int(well))
            imbalance[rows] += of_unit * shortfalls[well]
        return Iterate(x, frozen, imbalance)

    def anchored_at(self, x: Floats) -> Iterate:
        """The same, after moving any closed basin whose level nothing sets at x. Its matrices would be singular."""
        found = self.at(x)
        if not (is_loose := self.basins.are_loose(self.laws, found.frozen.sides)).any():
            return found
        rises = np.where(is_loose, self.basins.rises(self.laws, self._drops(x)), 0.0)
        by_unknown = np.zeros_like(x)
        by_unknown[self.system.all_dofs] = np.pad(rises, ((0, 1), (0, 0)))[self.basins.of_cells, None]
        return self.at(x + by_unknown)

    def linear_solution(self, linear: LinearSolver) -> Floats:
        """The unknowns for the typical thickness, and with no bound on any flow."""
        x, conductances = (
            self.start_from(np.zeros((self.system.all_exchanges.shape[1], 1))),
            self.laws.coefficients.conductances,
        )
        flows = self._with_screens(conductances * self._drops(x))
        unbounded = Frozen(None, self.laws.loads.pumping, np.zeros_like(flows))
        imbalance = self.system.imbalance_at(self._inverse, x, None, flows, self._given)
        x[self.system.free] = self.picard(linear, unbounded)(imbalance)
        return x

    def picard(self, linear: LinearSolver, frozen: Frozen) -> Correction:
        """Solves with A, for all samples at once."""
        solve = linear.factor(self._matrices(frozen))
        return self._around_screens(lambda imbalance: solve(imbalance, _ROUGH))

    def newton(self, at: Iterate, assemble: Assembler, shift: float) -> Correction:
        """Solves by SuperLU with the Jacobian, to whose diagonal the `shift` is added."""
        matrix = self._jacobian(assemble, at, self._coupling(at))
        factors = SparseLU(matrix + shift * sparse.eye_array(matrix.shape[0]) if shift else matrix)
        return self._around_screens(partial(_solved, factors))

    def transposed_feedback(self, assemble: Assembler, at: Iterate) -> Callable[[Floats], Floats]:
        """For an adjoint under a water table. A change of x changes the laws, and so x again.

        The function takes weights (dofs, B) on x, and adds what all those rounds make of them.
        """
        coupling = self._coupling(at)
        factors = SparseLU(self._jacobian(assemble, at, coupling).T)

        def with_feedback(weights: Floats) -> Floats:
            return weights + (coupling.T @ factors.solve(weights[self.system.free].ravel())).reshape(at.x.shape)

        return with_feedback

    def _jacobian(self, assemble: Assembler, at: Iterate, coupling: Sparse) -> Sparse:
        """The samples' matrices are the blocks of one, whose unknowns are numbered as `x.ravel()` is."""
        matrix = self.system.network.matrix(assemble(self._matrices(at.frozen)))
        return matrix - coupling[:, self._numbers(self.system.free).ravel()]

    def _coupling(self, at: Iterate) -> Sparse:
        """N, with a column for each of all the unknowns."""
        system, saturation, shape = self.system, self.laws.saturation, (at.imbalance.size, at.x.size)
        if saturation is None:
            return sparse.csc_array(shape)
        table, (dofs, slopes) = saturation.table, saturation.thickness_slopes(at.x)
        entries = system.weighted_moments(self._inverse, at.x)[:, :, None] * (slopes / table.typical)[:, None]
        coupling = sparse_map(self._numbers(system.dofs)[:, :, None], self._numbers(dofs)[:, None], entries, shape)
        is_limited = at.frozen.pumping < self.laws.loads.pumping
        _, by_level, gauges = saturation.yields(at.x)
        for well in np.flatnonzero(is_limited.any(axis=1)):
            (rows, of_unit), levels = self._of_well(int(well)), table.gauges[gauges[well]].tocoo()
            samples, of_unit = levels.row, of_unit * (by_level * is_limited)[well]
            columns = levels.col.astype(np.int64) * self.samples + samples
            coupling -= sparse_map(self._numbers(rows)[:, samples], columns, of_unit[:, samples] * levels.data, shape)
        return coupling.tocsc()

    def _numbers(self, unknowns: Ints) -> Ints:
        """Their numbers in each sample's block. Those of fixed values stay negative."""
        return unknowns[..., None].astype(np.int64) * self.samples + np.arange(self.samples)

    def _matrices(self, frozen: Frozen) -> Matrices:
        inverse = self._inverse if (ratios := self.laws.ratios(frozen)) is None else self._inverse.scaled(ratios)
        return Matrices(inverse, self.laws.conductances(frozen.sides), self.samples)

    def _drops(self, x: Floats) -> Floats:
        return self.system.all_exchanges @ x[: self.system.all_exchanges.shape[1]] - self.laws.loads.exchange_heads

    def _imbalance_of(self, loads: Loads) -> Floats:
        """What the sources and the given fluxes bring to each equation. No thickness changes that."""
        return self.system.supply(self._inverse, *self.strategy.right_side(self.laws.coefficients, loads), self.samples)

    def _of_well(self, well: int) -> tuple[Ints, Floats]:
        """The same for a unit that a well injects: the equations that it reaches, and what it brings to them."""
        if well not in self._of_wells:
            loads = self.discretization.loads.zero()
            unit = -1.0 * (np.arange(len(loads.pumping)) == well)[:, None]
            imbalance = self._imbalance_of(self.discretization.load_table.with_pumping(loads, unit))
            self._of_wells[well] = (rows := np.flatnonzero(imbalance.any(axis=1))), imbalance[rows]
        return self._of_wells[well]

    def _with_screens(self, flows: Floats) -> Floats:
        """The exchanges' flows, once each screen has the head at which it takes its pumping."""
        screens, rows = self.discretization.screens, self.discretization.exchanges.of_screens
        if screens.count:
            conductances = self.laws.coefficients.conductances[rows]
            responses = -conductances.T[:, :, None] * screens.unknowns
            flows[rows] -= conductances * screens.heads(flows[rows], responses, conductances, self.laws.loads.pumping)
        return flows

    def _around_screens(self, solve: Correction) -> Correction:
        """A solver that holds the screens' heads, made into one that holds their pumping, as `Factor` does."""
        screens, rows = self.discretization.screens, self.discretization.exchanges.of_screens
        if not screens.count:
            return solve
        means, conductances = self.system.exchanges[rows], self.laws.coefficients.conductances[rows]
        units = [heads[:, None] for heads in screens.unknowns.T]
        responses = np.array([conductances * (means @ solve(means.T @ (conductances * h)) - h) for h in units]).T

        def corrected(imbalance: Floats) -> Floats:
            step, unchanged = solve(imbalance), np.zeros_like(self.laws.loads.pumping)
            heads = screens.heads(conductances * (means @ step), responses, conductances, unchanged)
            return step + solve(means.T @ (conductances * heads))

        return corrected


def _solved(factors: SparseLU, imbalance: Floats) -> Floats:
    return factors.solve(imbalance.ravel()).reshape(imbalance.shape)
