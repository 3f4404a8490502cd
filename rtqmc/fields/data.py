"""Data given as a number, an expression or a function, for the whole mesh or region by region."""

import contextlib
import math
import numbers
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.errors import InputError, located
from rtqmc.fields.expression import parse
from rtqmc.mesh import Mesh

Data = float | str | Callable[[Floats], ArrayLike]
RegionData = Data | Mapping[str, Data]


def check_data(what: str, data: object, by_name: bool = False) -> Any:
    """`data`, with numbers as floats, if it is `Data` or (`by_name`) a table of it, which is copied."""
    if by_name and isinstance(data, Mapping):
        for name in data:
            if not isinstance(name, str):
                raise InputError(f"{what} has the key {name!r}. Give each name as text.")
        return {name: check_data(f"{what}.{name}", value) for name, value in data.items()}
    if isinstance(data, np.ndarray | np.generic) and data.ndim == 0:
        data = data.item()
    if isinstance(data, str):
        with located(what):
            constant = not parse(data).coordinates
        if constant and not np.isfinite(value := parse(data)({})):
            raise InputError(f"{what} is {reprlib.repr(data)}, which comes to {value}. Give a finite value.")
        return data
    if callable(data):
        return data
    if isinstance(data, numbers.Real) and not isinstance(data, bool):
        with contextlib.suppress(OverflowError):
            if math.isfinite(data):
                return float(data)
    table = ", or a table of these by name" if by_name else ""
    raise InputError(f"{what} is {reprlib.repr(data)}. Give a finite number, an expression or a function of x{table}.")


def describe(data: RegionData) -> Any:
    """`data` as JSON can hold it."""
    if isinstance(data, Mapping):
        return {name: describe(value) for name, value in data.items()}
    if isinstance(data, str):
        return data
    return "<function>" if callable(data) else float(data)


def evaluate(what: str, data: Data, mesh: Mesh, x: Floats) -> Floats:
    """The values at the points x of shape (dim, ...), as a new array of shape x.shape[1:]."""
    return evaluate_with_axes(what, data, mesh.coordinate_names, x)


def evaluate_with_axes(what: str, data: Data, axes: Mapping[str, int], x: Floats) -> Floats:
    """As `evaluate`, given only the axis that each coordinate name stands for."""
    points = np.array(x, dtype=float).reshape(len(x), -1)
    data = check_data(what, data)
    values = np.empty(points.shape[1])
    if isinstance(data, str):
        with located(what):
            values[:] = parse(data)({name: points[axis] for name, axis in axes.items()})
    elif not callable(data):
        values[:] = data
    elif values.size:
        values[:] = _call(what, data, points)
    if not (finite := np.isfinite(values)).all():
        first = int(np.argmin(finite))
        raise InputError(
            f"{what} is {values[first]} at the point {written(points[:, first])}. Give a value that is finite there."
        )
    return values.reshape(np.shape(x)[1:])


def evaluate_by_region(what: str, data: RegionData, mesh: Mesh, cells: Ints, x: Floats) -> Floats:
    """The values (n, Q) at the points x (dim, n, Q) that lie in `cells` (n,)."""
    if not isinstance(data, Mapping):
        return evaluate(what, data, mesh, x)
    table = check_data(what, data, by_name=True)
    with located(what):
        owners = _owners(table, mesh)[cells]
    values = np.empty(x.shape[1:])
    for index, (name, value) in enumerate(table.items()):
        inside = owners == index
        values[inside] = evaluate(f"{what}.{name}", value, mesh, x[:, inside])
    return values


def _call(what: str, function: Callable[[Floats], ArrayLike], points: Floats) -> Floats:
    dim, count = points.shape
    mend = f"It gets one array of shape {points.shape}, and must return a real number or {count} of them."
    try:
        with np.errstate(all="ignore"):
            values = np.asanyarray(function(points.copy()))
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{what}: the function raised {error!r}. {mend}") from error
    fits = values.shape in ((), (count,)) or (dim == 1 and values.shape == points.shape)
    if values.dtype.kind not in "biuf" or not fits:
        raise InputError(f"{what}: the function returned {values.dtype} of shape {values.shape}. {mend}")
    return np.ma.filled(values.astype(float), np.nan).reshape(-1)


def _owners(table: Mapping[str, Data], mesh: Mesh) -> Ints:
    """For each cell of the mesh, the position in `table` of the region that gives its value."""
    names = list(table)
    owners = np.full(mesh.cell_count, -1)
    for index, name in enumerate(names):
        cells = mesh.region(name)
        for other in np.unique(owners[cells]):
            if other >= 0 and _meaning(table[names[other]]) != _meaning(table[name]):
                raise InputError(
                    f"the regions {names[other]!r} and {name!r} overlap and are given different values. "
                    "Give them the same value, or use regions that do not overlap."
                )
        owners[cells] = index
    if (bare := owners < 0).any():
        if lacking := [repr(name) for name, cells in mesh.regions.items() if bare[cells].any()]:
            raise InputError(f"no value is given for the region {' or '.join(lacking)}. Add one.")
        raise InputError(
            f"{bare.sum():,} cells, one at {written(mesh.centres[:, np.argmax(bare)])}, are in no region "
            "and so have no value. Put them in a region, or give one value for the whole mesh."
        )
    return owners


def _meaning(data: Data) -> object:
    if not isinstance(data, str):
        return data
    expression = parse(data)
    return expression if expression.coordinates else float(expression({}))


def written(point: Floats) -> str:
    return "(" + ", ".join(f"{coordinate:.10g}" for coordinate in point) + ")"
