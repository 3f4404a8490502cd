"""Whether the wells' coordinates are plainly not the mesh's."""

import numpy as np

from rtqmc.base.arrays import Bools, Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.fields.covariances.covariance import Covariance
from rtqmc.mesh import Mesh
from rtqmc.mesh.frame import point_text

_UNITS = {"kilometres, and the mesh in metres": 1000.0, "metres, and the mesh in kilometres": 0.001}
_FEET = {"feet, and the mesh in metres": 0.3048, "metres, and the mesh in feet": 1 / 0.3048}
_LEAST_CORRELATION = 0.01  # a correlation
_MOST, _FEWEST_FOR_A_PATTERN = 0.9, 3
_SPREAD, _HUDDLED = 0.1, 0.003  # of the mesh's size


def check_placement(x: Floats, mesh: Mesh, covariance: Covariance) -> None:
    """Wells may lie outside. But refuse them if they would fit the mesh when swapped or scaled, and do not now."""
    box, reach, size = (
        covariance.box_around(mesh.bounds),
        covariance.reach(_LEAST_CORRELATION),
        np.ptp(mesh.bounds, axis=0).max(),
    )
    is_correlated = _inside(covariance.scaled(x), np.array([box[0] - reach, box[1] + reach]))
    spread, share_inside = np.ptp(x, axis=1).max() / size, _inside(x, mesh.bounds).mean()
    has_pattern = x.shape[1] >= _FEWEST_FOR_A_PATTERN
    is_huddled = has_pattern and spread < _HUDDLED
    where = f"the wells lie from {point_text(x.min(axis=1))} to {point_text(x.max(axis=1))}, and the mesh from "
    where += f"{point_text(mesh.bounds[0])} to {point_text(mesh.bounds[1])}"

    def fit(points: Floats) -> bool:
        return bool(_inside(points, mesh.bounds).mean() >= _MOST)

    swapped = x[[1, 0, *range(2, len(x))]] if len(x) > 1 else x
    if fit(swapped) and (is_correlated.mean() < 0.5 or (has_pattern and share_inside == 0)):
        raise InputError(f"{where}, so x and y seem to be swapped. Swap the keys x and y.")
    for units, factor in (_UNITS | ({} if is_correlated.any() else _FEET)).items():
        is_misplaced = is_correlated.mean() < 0.5 or is_huddled
        if is_misplaced and fit(factor * x) and (factor * spread > _SPREAD or not is_correlated.any()):
            raise InputError(f"{where}, so they seem to be in other units: {units}. Convert them.")
    if not is_correlated.any() and len(x) > 1 and np.abs(x[:2]).max() <= 180 and np.abs(mesh.bounds).max() > 1000:
        raise InputError(f"{where}, so they seem to be in other units, such as degrees. Project them as the mesh is.")

    if not is_correlated.any():
        warn(f"no measurement is near enough to inform the field: {where}. Check their coordinates and units.")
    elif is_huddled:
        warn(f"the measurements are all at nearly one place: {where}. Check their units.")
    elif has_pattern and share_inside < 0.8 and _inside(swapped, mesh.bounds).all():
        warn(f"{where}. All would lie inside with x and y swapped. Check those columns.")


def _inside(x: Floats, box: Floats) -> Bools:
    return ((box[0] <= x.T) & (box[1] >= x.T)).all(axis=1)
