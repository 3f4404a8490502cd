"""What `compare` reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import unknown
from rtqmc.base.frozen import FrozenMapping
from rtqmc.results.result import Result
from rtqmc.results.storage import Document, Stored
from rtqmc.results.tables import Table, Tabulated, number, percent, repair_notes, with_interval


@dataclass(frozen=True, eq=False)
class SchemeRun(Stored):
    """One scheme's `result`, its cost on one thread, and the mass defect of its mean flux in each cell.

    `distances[name]` has the output's "distance" from the best estimate at hand, the same "relative" to that estimate,
    and the "reference" scheme and "reference_cells" that it came from. A field's is in the L² norm.

    `differences[name]` has the "mean", "error" and "half_width" of this scheme's output less the first
    scheme's, paired shift by shift; a field counts by its norm, and rounding as zero. `meshes` has an entry for
    each refinement, from none on: "cells", "unknowns", "seconds_per_sample", and for each of its "outputs" the
    "change" from the mesh before, the observed "order" and the estimated "error". Given an exact solution, it also has
    each field's "error" and "order" under "exact".
    """

    result: Result
    unknowns: int
    seconds_per_sample: float
    cell_defects: Floats
    differences: Mapping[str, Mapping[str, Any]]
    meshes: tuple[Mapping[str, Any], ...]
    distances: Mapping[str, Mapping[str, Any]]
    _stored = ("unknowns", "seconds_per_sample", "distances", "differences", "meshes")

    def __post_init__(self) -> None:
        vars(self).update(differences=FrozenMapping(self.differences), meshes=tuple(map(FrozenMapping, self.meshes)))
        vars(self).update(distances=FrozenMapping(self.distances))
        self.cell_defects.flags.writeable = False

    def to_dict(self) -> dict[str, Any]:
        """As `result.json` holds it."""
        return self.result.to_dict() | super().to_dict()

    def distance_text(self, label: str, name: str) -> str:
        """How the table and the figure show an output's distance, for this run under its `label`."""
        entry = self.distances[name]
        if entry["reference"] == label and len(self.meshes) == 1:
            return "reference"
        if not entry["distance"]:
            return "same"
        return number(entry["distance"]) if entry["relative"] is None else percent(entry["relative"])


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabulated, Document):
    """Each scheme's `SchemeRun`, as `comparison[label]`, from the same mesh and the same points.

    Attributes:
        schemes: For each label, the `result`, the `unknowns`, the `seconds_per_sample`, the `cell_defects`, each
            output's `distances` from the best estimate and `differences` from the first scheme, and any finer `meshes`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> comparison = rtqmc.compare(model, {"discharge": rtqmc.Outflow("outlet")}, ["rt", "conforming"], points=64)
    >>> round(comparison["conforming"].result["discharge"].mean, 2)
    1.13
    """

    schemes: Mapping[str, SchemeRun]

    def __post_init__(self) -> None:
        object.__setattr__(self, "schemes", FrozenMapping(self.schemes))

    def __getitem__(self, label: str) -> SchemeRun:
        if label not in self.schemes:
            raise unknown("scheme", label, self.schemes)
        return self.schemes[label]

    def _tables(self) -> list[Table]:
        meshes = next(iter(self.schemes.values())).meshes
        tables = [self._verdict_table(), self._means_table()]
        tables += [self._refinement_table()] if len(meshes) > 1 else []
        return tables + ([self._exact_table()] if "exact" in meshes[0] else [])

    def _exact_table(self) -> Table:
        first = next(iter(self.schemes.values()))
        rows = [
            [
                "" if index else label,
                f"{mesh['cells']:,}",
                f"{mesh['unknowns']:,}",
                *(number(each[key], form) for each in mesh["exact"].values() for key, form in _EXACT_COLUMNS.items()),
            ]
            for label, run in self.schemes.items()
            for index, mesh in enumerate(run.meshes)
        ]
        headings = [heading for of in first.meshes[0]["exact"] for heading in (f"error of {of}", "order")]
        title = "L² errors against the exact solution, at y = 0"
        notes = ["Each refinement halves h. An error at the level of rounding has no order."]
        if first.result.time_error is not None:
            title += " and the last time"
            notes.append("The errors include that from time, which time.tolerance bounds.")
        return Table(title, ("scheme", "cells", "unknowns", *headings), rows, notes)

    def _verdict_table(self) -> Table:
        runs, first = self.schemes, next(iter(self.schemes.values()))
        unit = "solve" if first.result.posterior else "sample"  # a posterior's sample takes several
        rows = [
            [f"ms per {unit}", *(f"{1e3 * run.seconds_per_sample:.3g}" for run in runs.values())],
            ["unknowns", *(f"{run.unknowns:,}" for run in runs.values())],
            ["mass defect", *(number(run.result.mass_defect) for run in runs.values())],
            ["local mass defect", *(number(run.result.local_mass_defect) for run in runs.values())],
            *([name, *(run.distance_text(label, name) for label, run in runs.items())] for name in first.distances),
        ]
        cells = first.meshes[0]["cells"]
        title = f"Cost on {cells:,} cells, and each output's distance from the best estimate at hand"
        if len(first.meshes) == 1:
            note = (
                "The reference is the scheme of highest order for that output. Add a refinement to see its error too."
            )
        else:
            references = ", ".join(f"{entry['reference']} for {name}" for name, entry in first.distances.items())
            note = f"The best estimates are on {first.meshes[-1]['cells']:,} cells: {references}."
        notes = [note, *notes_on_series(first.result)]
        if errors := [run.result.time_error for run in runs.values() if run.result.time_error is not None]:
            notes.append(f"A distance near the error from time, {percent(max(errors))} of a change, may be just that.")
        return Table(title, ("", *runs), rows, [*notes, *repair_notes(first.result.repairs)])

    def _means_table(self) -> Table:
        first_label, first = next(iter(self.schemes.items()))
        rows = []
        for name in first.result.outputs:
            for label, run in self.schemes.items():
                estimate, gap = run.result[name], run.differences[name]
                is_same = not (gap["error"] or np.any(gap["mean"]))
                paired = "same" if is_same else with_interval(gap["mean"], gap["error"], gap["half_width"])
                mean = with_interval(estimate.headline, estimate.error, estimate.half_width)
                shown = name + (" (norm)" if name in run.result.fields else "")
                rows.append([shown, label, mean, ""] if run is first else ["", label, mean, paired])
        means = "Posterior means" if first.result.posterior else "Means"
        title = f"{means} from {first.result.points:,} points × {first.result.shifts} shifts, with 95% intervals"
        return Table(title, ("output", "scheme", "mean", f"less {first_label}"), rows)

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


def notes_on_series(result: Result) -> list[str]:
    """What one figure means for an output that has many times."""
    names = [name for name, estimate in result.outputs.items() if estimate.times]
    return [f"The figures for {', '.join(names)} are Euclidean norms over all times."] if names else []


_EXACT_COLUMNS = {"error": ".3e", "order": ".2f"}
_REFINEMENT_COLUMNS = {"change": ".1e", "order": ".2f", "error": ".1e"}
