"""A scheme's errors against an exact solution, and their orders from mesh to mesh."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError
from rtqmc.fem.integration import Cells
from rtqmc.mesh import Mesh
from rtqmc.model.model import Model
from rtqmc.model.norms import exact_values
from rtqmc.model.series import SolutionSeries
from rtqmc.model.solution_map import SolutionMap
from rtqmc.solvers.batch import FIELDS

_ROUNDING = 1e-12  # of the field's own norm


def check_exact(exact: object, mesh: Mesh) -> dict[str, Any]:
    """The exact fields by name. They are tried on the mesh, so that a fault shows before any run."""
    if exact is None:
        return {}
    if not isinstance(exact, Mapping) or not exact:
        raise InputError(f'exact is {exact!r}. Give a table of fields, such as {{"u": "x * (1 - x)"}}.')
    fields = {one_of("exact field", of, FIELDS): data for of, data in exact.items()}
    for of, data in fields.items():
        exact_values(of, data, Cells(mesh, 2))
    return fields


def errors_against(exact: Mapping[str, Any], model: SolutionMap, before: Mapping[str, Any] | None) -> dict[str, Any]:
    """Each field's L² "error" at y = 0 and the last time, and its "order" from the errors on the mesh `before`."""
    solution, entries = Model(model).solve(), {}
    if isinstance(solution, SolutionSeries):
        solution = solution.at(solution.times[-1])
    for of, data in exact.items():
        error, zero = solution.error(of, data), 0.0 if of == "u" else np.zeros(model.mesh.dim)
        coarser = before[of]["error"] if before else 0.0
        has_order = min(error, coarser) > _ROUNDING * solution.error(of, zero)
        entries[of] = {"error": error, "order": math.log2(coarser / error) if has_order else None}
    return entries
