"""How far each scheme's outputs lie from the best estimate at hand."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.estimators.integrand import ModelIntegrand
from rtqmc.fem.integration import Cells
from rtqmc.outputs.output import Output
from rtqmc.schemes import Scheme

_QUADRATURE = 4  # exact for the square of the difference of two quadratics


@dataclass(frozen=True)
class Candidate:
    """One scheme's means on the `coarsest` and the `finest` of its meshes, in a form that all schemes share.

    A field is given by its values at quadrature points of the finest mesh, scaled so that their norm is its L² norm.
    """

    scheme: Scheme
    cells: int  # of the finest mesh
    coarsest: Mapping[str, Floats]
    finest: Mapping[str, Floats]
    rounding: Mapping[str, float]

    @classmethod
    def of(
        cls,
        integrand: ModelIntegrand,
        coarsest: Mapping[str, Floats],
        finest: Mapping[str, Floats],
        rounding: Mapping[str, float],
    ) -> "Candidate":
        """From each shift's means, with fields in the coordinates that they have in `integrand`, the finest."""
        mesh = integrand.model.mesh
        rule = Cells(mesh, _QUADRATURE)

        def shared_form(name: str, replicates: Floats) -> Floats:
            mean = replicates.mean(axis=0)
            if name not in integrand.fields:
                return mean
            field = integrand.fields[name]
            return field.values_at(rule.X, mean) * np.sqrt(rule.weights[field.cells])[:, None]

        coarse, fine = (
            {name: shared_form(name, value) for name, value in means.items()} for means in (coarsest, finest)
        )
        return cls(integrand.model.scheme, mesh.cell_count, coarse, fine, rounding)


def distances_from_best(
    candidates: Mapping[str, Candidate], outputs: Mapping[str, Output]
) -> dict[str, dict[str, dict[str, Any]]]:
    """The `SchemeRun.distances` of each scheme.

    The best estimate of an output is on the finest mesh, from the scheme of the highest order for that output.
    Among equals a conservative scheme comes first, then the better flux, then one with no τ to choose.
    """
    distances: dict[str, dict[str, dict[str, Any]]] = {label: {} for label in candidates}
    for name, output in outputs.items():
        reference = max(candidates, key=lambda label: _merit(output, candidates[label].scheme))
        best = candidates[reference]
        size = float(np.linalg.norm(best.finest[name]))
        for label, candidate in candidates.items():
            rounding = max(candidate.rounding[name], best.rounding[name])
            distance = float(np.linalg.norm(candidate.coarsest[name] - best.finest[name]))
            distance = distance if distance > rounding else 0.0
            distances[label][name] = {
                "distance": distance,
                "relative": distance / size if size > rounding else None,
                "reference": reference,
                "reference_cells": best.cells,
            }
    return distances


def _merit(output: Output, scheme: Scheme) -> tuple[int, bool, int, bool]:
    return output.convergence_order(scheme), scheme.is_conservative, scheme.flux_order, not scheme.is_stabilized
