"""One sample's linear systems, for analysts to look at."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError
from rtqmc.base.frozen import FrozenMapping
from rtqmc.discrete.blocks import Blocks, is_flux_conforming
from rtqmc.discrete.discretization import Coefficients, Discretization
from rtqmc.discrete.loads import Loads
from rtqmc.discrete.whole_system import WholeSystem
from rtqmc.fem.elements import numbering
from rtqmc.fem.integration import Cells
from rtqmc.linalg.sparse import Sparse, sparse_map
from rtqmc.linalg.superlu import SparseLU


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """`matrix @ x = rhs` in the rows that are `free`. The other entries of x are those of `known`.

    Attributes:
        matrix: A SciPy sparse array.
        rhs: The right-hand side.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="resistivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> system = model.assemble().condensed
    >>> bool(np.allclose((system.matrix @ system.solve() - system.rhs)[system.free], 0))
    True
    """

    matrix: Sparse
    rhs: Floats
    free: Ints
    known: Floats

    def reduced(self) -> tuple[Sparse, Floats]:
        """The matrix and right-hand side for the free unknowns alone."""
        return self.matrix[self.free][:, self.free], (self.rhs - self.matrix @ self.known)[self.free]

    def solve(self) -> Floats:
        """All of x, by SuperLU."""
        matrix, rhs = self.reduced()
        x = self.known.copy()
        x[self.free] = SparseLU(matrix).solve(rhs) if len(self.free) else 0.0
        return x


@dataclass(frozen=True, eq=False, repr=False)
class Assembly:
    """What `Model.assemble` gives: a scheme's weak forms for one sample, as SciPy arrays.

    Attributes:
        blocks: The sparse matrices "A", "B", "C", "S", "T" and "G" of `A q − Bᵀu + C m = 0`, `B q + S u − T m = f`
            and `Cᵀq + Tᵀu − G m = h`, and the vectors "f" and "h". A primal scheme has just `A u = f − h`.
            Robin conditions and barriers add to G and h, and leakage to S and f; for a primal scheme, to A and f.
        whole: All those equations as one symmetric `LinearSystem`, with the second one negated.
        slices: Where the "trace", "u" and the "flux" lie among its unknowns.
        condensed: The positive definite Schur complement for the trace. For a primal scheme it is `whole`.
        bases: The scikit-fem bases of "u" and the "flux", whose numbering the unknowns have.
        trace_dofs: The numbers of each cell's trace functions, side by side in the order of `t2f`: shape (cells, n).

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="conductivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1), "rt")
    >>> assembly = model.assemble([0.5, -1.0, 0.2])
    >>> assembly.blocks["B"].shape
    (498, 775)
    >>> u = assembly.whole.solve()[assembly.slices["u"]]
    >>> bool(np.allclose(u, model.solve([0.5, -1.0, 0.2]).u))
    True
    """

    blocks: Mapping[str, Any]
    whole: LinearSystem
    slices: Mapping[str, slice]
    condensed: LinearSystem
    bases: Mapping[str, Any]
    trace_dofs: Ints

    def __repr__(self) -> str:
        return f"<Assembly: {len(self.whole.free):,} unknowns, {len(self.condensed.free):,} once condensed>"


def assemble(discretization: Discretization, coefficients: Coefficients, loads: Loads) -> Assembly:
    """The systems for one sample."""
    if discretization.screens.count:
        raise InputError("these matrices have no unknown for the head in a screen. Assemble a problem without screens.")
    system, count = WholeSystem(discretization), discretization.trace.count
    conductances = coefficients.conductances[:, 0]
    weighted = system.weighted_form(coefficients.in_cells[:, :, 0], coefficients.tensor)
    matrix = system.matrix(weighted, conductances)
    rhs, known = (vector[:, 0] for vector in system.vectors(loads))

    # The solvers work with heads relative to a datum, and users expect the heads themselves.
    datum = np.zeros(system.size)
    datum[system.m] = datum[system.u] = loads.datum[:, :, 0]
    known[:count] += discretization.fixed * datum[:count]
    rhs += system.sign * (system.exchanges.T @ (conductances * (loads.exchange_heads[:, 0] + system.exchanges @ datum)))
    whole = LinearSystem(matrix, rhs, system.free, known)
    if system.blocks is None:
        neumann, everything = loads.neumann[:, 0], slice(0, system.size)
        blocks = {"A": matrix, "f": rhs + neumann, "h": neumann}
        slices, bases, condensed = {"trace": everything, "u": everything}, {"u": head_basis(discretization)}, whole
    else:
        m, u, q = (slice(int(dofs.min()), int(dofs.max()) + 1) for dofs in (system.m, system.u, system.q))
        blocks = {"A": matrix[q, q], "B": -matrix[u, q], "C": matrix[q, m], "S": -matrix[u, u], "T": matrix[u, m]}
        blocks |= {"G": -matrix[m, m], "f": -rhs[u], "h": rhs[m]}
        flux = discretization.flux.element if system.is_mixed else _cut(discretization.flux.element)
        bases = {"u": head_basis(discretization), "flux": public_basis(discretization, flux)}
        condensed = _schur_complement(system, system.blocks, weighted, whole)
        slices = {"trace": m, "u": u, "flux": q}
    return Assembly(
        FrozenMapping(blocks), whole, FrozenMapping(slices), condensed, FrozenMapping(bases), system.m.copy()
    )


def _schur_complement(system: WholeSystem, blocks: Blocks, weighted: Floats, whole: LinearSystem) -> LinearSystem:
    """Static condensation by its definition, with a dense solve on each cell. S and G come from the whole matrix."""
    rows, columns = np.broadcast_arrays(system.u[:, :, None], system.u[:, None])
    minus_S = np.reshape(whole.matrix[rows.ravel(), columns.ravel()], rows.shape)
    local = np.block([[weighted, -blocks.B.mT], [-blocks.B, minus_S]])
    coupling = np.concatenate([blocks.C, blocks.T], axis=1)
    load = np.concatenate([np.zeros(blocks.C.shape[:2]), whole.rhs[system.u]], axis=1)[:, :, None]
    solved = coupling.mT @ np.linalg.solve(local, np.concatenate([coupling, load], axis=2))
    dofs, count = system.m, system.discretization.trace.count
    matrix = (
        sparse_map(dofs[:, :, None], dofs[:, None], solved[:, :, :-1], (count, count)) - whole.matrix[:count, :count]
    )
    rhs = np.bincount(dofs.ravel(), solved[:, :, -1].ravel(), count) - whole.rhs[:count]
    return LinearSystem(matrix, rhs, np.flatnonzero(~system.discretization.fixed), whole.known[:count])


def head_basis(discretization: Discretization, rule: Cells | None = None) -> Any:
    """The public basis of u. A primal scheme's has the trace's numbering, which barriers cut."""
    element, trace = discretization.head.element, discretization.trace
    if not discretization.is_primal:
        return public_basis(discretization, _cut(element), rule)
    dofs = skfem.assembly.Dofs(discretization.mesh.fem, element)
    dofs.element_dofs, dofs.N = trace.dofs.T, trace.count
    return public_basis(discretization, element, rule, dofs)


def public_basis(discretization: Discretization, element: Any, rule: Cells | None = None, dofs: Any = None) -> Any:
    """An ordinary scikit-fem basis in the mesh's own coordinates, by default with the model's quadrature."""
    cells = rule or discretization.cells
    if isinstance(element, skfem.element.ElementHdiv) and not is_flux_conforming(discretization):
        element = _cut(element)
    fem, quadrature = discretization.mesh.to_skfem(), (cells.X, cells.reference_weights)
    return skfem.CellBasis(fem, element, quadrature=quadrature, dofs=numbering(fem, element) if dofs is None else dofs)


def _cut(element: Any) -> Any:
    """The element with no continuity between cells."""
    return skfem.ElementDG(element) if element.nodal_dofs or element.edge_dofs or element.facet_dofs else element
