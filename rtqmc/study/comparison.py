"""What `compare` reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import unknown
from rtqmc.base.frozen import FrozenMapping, thawed
from rtqmc.results.result import Result
from rtqmc.results.tables import Table, Tabulated, number, repair_notes, with_interval


@dataclass(frozen=True, eq=False)
class SchemeRun:
    """One scheme's `result`, its cost on one thread, and the mass defect of its mean flux in each cell.

    `differences[name]` has the "mean", "error" and "half_width" of this scheme's output less the first
    scheme's, paired shift by shift; a field counts by its norm, and rounding as zero. `meshes` has an entry for
    each refinement, from none on: "cells", "unknowns", "seconds_per_sample", and for each of its "outputs" the
    "change" from the mesh before, the observed "order" and the estimated "error".
    """

    result: Result
    unknowns: int
    seconds_per_sample: float
    cell_defects: Floats
    differences: Mapping[str, Mapping[str, Any]]
    meshes: tuple[Mapping[str, Any], ...]

    def __post_init__(self) -> None:
        vars(self).update(differences=FrozenMapping(self.differences), meshes=tuple(map(FrozenMapping, self.meshes)))
        self.cell_defects.flags.writeable = False

    def to_dict(self) -> dict[str, Any]:
        """A run's result, with the rest added."""
        keys = "unknowns", "seconds_per_sample", "differences", "meshes"
        return self.result.to_dict() | {key: thawed(getattr(self, key)) for key in keys}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated):
    """Each scheme's `SchemeRun`, as `comparison[label]`, from the same mesh and the same points."""

    schemes: Mapping[str, SchemeRun]

    def __post_init__(self) -> None:
        object.__setattr__(self, "schemes", FrozenMapping(self.schemes))

    def __getitem__(self, label: str) -> SchemeRun:
        if label not in self.schemes:
            raise unknown("scheme", label, self.schemes)
        return self.schemes[label]

    def to_dict(self) -> dict[str, Any]:
        """The comparison as `result.json` holds it."""
        return {"format": 1, "schemes": {label: run.to_dict() for label, run in self.schemes.items()}}

    def _tables(self) -> list[Table]:
        first_label, first = next(iter(self.schemes.items()))
        rows = []
        for label, run in self.schemes.items():
            cost = [label, f"{run.unknowns:,}", f"{1e3 * run.seconds_per_sample:.3g}", number(run.result.mass_defect)]
            for name, estimate in run.result.outputs.items():
                gap = run.differences[name]
                is_same = not (gap["error"] or np.any(gap["mean"]))
                paired = "same" if is_same else with_interval(gap["mean"], gap["error"], gap["half_width"])
                shown = name + (" (norm)" if name in run.result.fields else "")
                rows.append(
                    [
                        *cost,
                        shown,
                        with_interval(estimate.headline, estimate.error, estimate.half_width),
                        "" if run is first else paired,
                    ]
                )
                cost = [""] * len(cost)
        title = (
            f"{first.result.study['mesh']['cells']:,} cells, {first.result.points:,} points × "
            f"{first.result.shifts} shifts, 95% intervals"
        )
        headings = "scheme", "unknowns", "ms/sample", "mass defect", "output", "mean", f"less {first_label}"
        table = Table(title, headings, rows, repair_notes(first.result.repairs))
        return [table, self._refinement_table()] if len(first.meshes) > 1 else [table]

    def _refinement_table(self) -> Table:
        rows = [
            [
                *((label, name) if index == 0 else ("", "")),
                f"{mesh['cells']:,}",
                f"{1e3 * mesh['seconds_per_sample']:.3g}",
                *(number(mesh["outputs"][name][key], form) for key, form in _REFINEMENT_COLUMNS.items()),
            ]
            for label, run in self.schemes.items()
            for name in run.result.outputs
            for index, mesh in enumerate(run.meshes)
        ]
        note = (
            "An order needs two changes that fall steadily and stand clear of rounding and sampling error. "
            "The error sums the later changes, and their geometric tail."
        )
        return Table("Under refinement", ("scheme", "output", "cells", "ms/sample", *_REFINEMENT_COLUMNS), rows, [note])


_REFINEMENT_COLUMNS = {"change": ".1e", "order": ".2f", "error": ".1e"}
