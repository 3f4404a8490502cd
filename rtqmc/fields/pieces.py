"""Builds a coefficient's independent random fields on a domain: one for the whole mesh, or one for each region."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.base.errors import InputError, located, quietly, warn
from rtqmc.fields.coefficient import Series
from rtqmc.fields.covariances.families import CovarianceModes
from rtqmc.fields.covariances.kriging import Kriging, check_placement, cross_validate
from rtqmc.fields.covariances.untruncated import UntruncatedField
from rtqmc.fields.data import entries
from rtqmc.fields.gridded import Gridded
from rtqmc.fields.inputs import InputValues, Varying, varying_by_region
from rtqmc.fields.measurements import Boreholes
from rtqmc.fields.modes import ListedModes, Modes, ModeSet
from rtqmc.mesh import Mesh, locate
from rtqmc.mesh.mesh import submesh
from rtqmc.results.cross_validation import CrossValidation


@dataclass(frozen=True, eq=False)
class RandomBase:
    """A `base` with random inputs, at the boreholes of a `kriging` that was made with the inputs at their medians.

    The boreholes' values are normal around the base. So they inform the inputs, and given those, the field.
    """

    kriging: Kriging
    base: Varying  # over its value at the medians

    def residuals(self, inputs: InputValues) -> Floats:
        """Numbers (wells, B) that are independent and standard normal if these are the true inputs."""
        return self.kriging.decorrelated(self.kriging.boreholes.values[:, None] - np.log(self.base(inputs)))

    def weights(self, inputs: InputValues) -> Floats:
        """What these inputs add to the kriging's `weights`, shape (wells, B)."""
        return -self.kriging.solve(np.log(self.base(inputs)))


@dataclass(frozen=True, eq=False)
class FieldPiece:
    """One of a coefficient's independent fields.

    It is the `field` that a `family` of modes gives on a `region`, or on the whole mesh if that is None. `parameters`
    says which of the coefficient's parameters it takes. `shift` is what a nugget adds to the coefficient's logarithm.
    """

    region: str | None
    family: Modes
    field: ModeSet | UntruncatedField
    parameters: slice
    cross_validation: CrossValidation | None = None
    shift: float = 0.0
    random_base: RandomBase | None = None  # if it has boreholes too

    def holds(self, mesh: Mesh, cells: Ints) -> Bools:
        """Whether each of these cells lies in it."""
        return _holds(self.region, mesh, cells)


def pieces_of(series: Series, mesh: Mesh, medians: InputValues) -> tuple[FieldPiece, ...]:
    """The fields of a coefficient on the domain of `mesh`, each conditioned on the wells in its region."""
    pieces, start, wells, cells = [], 0, None, np.zeros(0, dtype=int)
    if series.measurements is not None:
        covariances = [f.covariance_on(mesh) for f in series.families.values() if isinstance(f, CovarianceModes)]
        with located("measurements"):
            measured = series.measurements.boreholes(mesh)
            check_placement(measured.x, mesh, max(covariances, key=lambda covariance: covariance.length.max()))
            wells, cells, base = _departures(series, measured, mesh, medians)
    is_used = np.zeros(len(cells), dtype=bool)
    for region, family in series.families.items():
        # Listed modes may hold cell values, which are numbered by the whole mesh.
        domain = mesh if region is None or isinstance(family, ListedModes) else submesh(mesh, mesh.region(region))
        is_inside, check, random_base = _holds(region, mesh, cells), None, None
        nugget = family.nugget if isinstance(family, CovarianceModes) else 0.0
        if wells is not None and isinstance(family, CovarianceModes) and is_inside.any():
            # A borehole sees the nugget and the cells do not, so to the field it is an error of measurement.
            noisy = replace(wells, errors=np.hypot(wells.errors, np.sqrt(nugget)))
            with located("measurements"):
                kriging = Kriging(family.covariance_on(domain), noisy.where(is_inside))
                field, own = family.on(domain, kriging), base.mapped(partial(np.compress, is_inside, axis=0))
                random_base = None if own.is_constant else RandomBase(kriging, own)
                with quietly() if random_base else nullcontext():  # its median may be far off; the posterior checks it
                    check = cross_validate(kriging, region, measured.where(is_inside))
            is_used |= is_inside
        elif region is None:
            field = family.on(domain)
        else:
            with located(f"modes.{region}"):
                field = family.on(domain)
        # The effective conductivity of lognormal ground: exact in 1D and 2D, and to second order in 3D.
        shift = (1 / 2 - 1 / mesh.dim) * nugget * (1 if series.quantity == "conductivity" else -1)
        pieces.append(FieldPiece(region, family, field, slice(start, start + field.count), check, shift, random_base))
        start += field.count
    if wells is not None and not is_used.all():
        warn(
            f"{(~is_used).sum()} measurements are not used, since their regions have no covariance. The first is "
            f"{wells.names[int(np.argmin(is_used))]}."
        )
    return tuple(pieces)


def require_separate_regions(series: Series, mesh: Mesh) -> None:
    """Refuse fields on regions that the mesh lacks, or that overlap."""
    owners = np.full(mesh.cell_count, -1)
    regions = [region for region in series.families if region is not None]
    with located("modes"):
        for index, region in enumerate(regions):
            if (other := owners[mesh.region(region)].max()) >= 0:
                raise InputError(f"the regions {regions[other]!r} and {region!r} overlap. Use regions that do not.")
            owners[mesh.region(region)] = index


def _holds(region: str | None, mesh: Mesh, cells: Ints) -> Bools:
    return np.ones(len(cells), dtype=bool) if region is None else np.isin(cells, mesh.region(region))


def _departures(series: Series, wells: Boreholes, mesh: Mesh, medians: InputValues) -> tuple[Boreholes, Ints, Varying]:
    """Return the wells with ln(value / median base) as their values, the cell of each, and the base over its median.

    A well outside the mesh is given the nearest cell.
    """
    from scipy.spatial import KDTree

    cells, x = locate(mesh, wells.x), wells.x.copy()
    if (is_outside := cells < 0).any():
        cells[is_outside] = KDTree(mesh.centres.T).query(x[:, is_outside].T)[1]
        if any(isinstance(part, Gridded) for part in entries(series.base)):  # which need not reach beyond the mesh
            x[:, is_outside] = mesh.centres[:, cells[is_outside]]
    random = varying_by_region("base", series.base, mesh, x[:, :, None], cells, medians)
    random = random.mapped(partial(np.squeeze, axis=1))
    base = random(medians)[:, 0]
    if (base <= 0).any():
        raise InputError(
            f"{wells.names[int(np.argmin(base))]}: base is {base.min():g} there. Make it positive there too."
        )
    return replace(wells, values=np.log(wells.values / base)), cells, random.times(1 / base)
