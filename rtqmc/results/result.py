"""The result of a run, and its files."""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.checks import unknown
from rtqmc.base.errors import InputError
from rtqmc.base.files import replacing, write_arrays, write_json
from rtqmc.base.frozen import FrozenMapping
from rtqmc.base.text import StrPath, read_bytes, read_text
from rtqmc.results.acceleration import Acceleration
from rtqmc.results.cross_validation import CrossValidation, cross_validation_tables
from rtqmc.results.distribution import Probability, Quantile
from rtqmc.results.estimate import Estimate, FieldEstimate
from rtqmc.results.iterations import DryWell, Iterations, dry_well_tables
from rtqmc.results.level import Level
from rtqmc.results.posterior import Posterior
from rtqmc.results.site import Site
from rtqmc.results.storage import FORMAT, Document, to_json
from rtqmc.results.summary import answer_tables, check_tables, posterior_tables, result_tables, time_label
from rtqmc.results.tables import Table, Tabulated
from rtqmc.results.water_balance import WaterBalance
from rtqmc.results.zone import ZoneEstimate

# What the file of fields holds of an output, by the key that marks its entry as a field's or a zone's.
_ARRAYS = {"norm": ("mean", "variance", "cells", "maps"), "within": ("map", "map_error")}


def versions() -> dict[str, str]:
    """The versions of the packages that the numbers depend on."""
    return {name: version(name) for name in ("rtqmc", "numpy", "scipy", "scikit-fem")}


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tabulated, Document):
    """Each output's `Estimate`, as `result[name]`, and what it took.

    `points` is per shift, on the coarsest of any `levels`. `solves` counts every solve behind the result, and
    `resumed_solves` those read from a checkpoint. `mass_defect` is that of the mean flux. `variance_share` is
    the part of a covariance that its modes capture, the least of any region's. `study` says what was run, and
    `repairs` what was done to its mesh. `water_balance` is that of the mean flow; results of the first release have
    none. `cross_validation` checks any measurements. `acceleration` is what the pilot chose, if there was one.
    `sampler` is what `sample_parameters` needs. `mesh_notes` say where a `mesh_error` is missing or in doubt.

    Attributes:
        outputs: The estimates by name.
        shifts: The number of independent randomizations.
        seconds: The time that the sampling took.
        versions: Those of the packages that the numbers depend on.
        site: The mesh and what maps show on it. It is not saved, so a loaded result has none.
        local_mass_defect: The same as `mass_defect`, but with each cell judged against its own flows. A stored result
            may have none.
        output_notes: Sentences on what the outputs rest on, such as the thickness that a travel time takes.
        posterior: How the run was conditioned on the problem's observations, if it has any.
        iterations: For a problem that is not linear, the `mean` and the `most` linear solves that a sample took.
            In time, the most is rounded up to two digits.
        dry_wells: The wells that pump less than was asked. Each has a `name`, the `share` of the samples in which it
            does, and its mean `shortfall`. In time, that is the mean over the whole run.
        time_error: For a problem in time, the largest relative error from time of any sample, rounded up to two digits.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet")}, points=128)
    >>> result.solves, round(result["discharge"].mean, 2)
    (2048, 1.13)
    """

    outputs: Mapping[str, Estimate]
    points: int
    shifts: int
    solves: int
    resumed_solves: int
    seconds: float
    mass_defect: float
    variance_share: float | None
    study: Mapping[str, Any]
    levels: tuple[Level, ...] = ()
    versions: Mapping[str, str] = field(default_factory=versions)
    repairs: tuple[str, ...] = ()
    water_balance: WaterBalance | None = None
    cross_validation: tuple[CrossValidation, ...] = ()
    acceleration: Acceleration | None = None
    sampler: Mapping[str, Any] | None = None
    mesh_notes: tuple[str, ...] = ()
    site: Site | None = None
    local_mass_defect: float | None = None
    output_notes: tuple[str, ...] = ()
    posterior: Posterior | None = None
    iterations: Iterations | None = None
    dry_wells: tuple[DryWell, ...] = ()
    time_error: float | None = None
    _stored = (
        *("points", "shifts", "solves", "resumed_solves", "seconds", "mass_defect", "variance_share"),
        *("local_mass_defect", "converged", "pilot_solves", "acceleration", "repairs", "mesh_notes"),
        *("water_balance", "cross_validation", "study", "versions", "outputs", "levels", "sampler"),
    )
    _stored_if_set = ("output_notes", "posterior", "iterations", "dry_wells", "time_error")
    _added_later = (
        "local_mass_defect",
        "acceleration",
        "repairs",
        "mesh_notes",
        "water_balance",
        "cross_validation",
        "sampler",
    )

    def __post_init__(self) -> None:
        for name in ("outputs", "study", "versions"):
            object.__setattr__(self, name, FrozenMapping(getattr(self, name)))
        object.__setattr__(self, "sampler", self.sampler and FrozenMapping(self.sampler))

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.outputs:
            raise unknown("output", name, self.outputs)
        return self.outputs[name]

    @property
    def converged(self) -> bool:
        """Whether every output that has a tolerance met it."""
        return all(estimate.converged is not False for estimate in self.outputs.values())

    @property
    def is_random(self) -> bool:
        """Whether it stands on more than one sample."""
        return self.points * self.shifts > 1

    @property
    def pilot_solves(self) -> int:
        """The solves that `accelerate` took, which `solves` leaves out."""
        return 0 if self.acceleration is None else self.acceleration.pilot_solves

    @property
    def fields(self) -> dict[str, FieldEstimate]:
        """The outputs that are fields."""
        return {name: value for name, value in self.outputs.items() if isinstance(value, FieldEstimate)}

    @property
    def zones(self) -> dict[str, ZoneEstimate]:
        """The outputs that are capture zones."""
        return {name: value for name, value in self.outputs.items() if isinstance(value, ZoneEstimate)}

    def to_dict(self) -> dict[str, Any]:
        """The result as `result.json` holds it, without the fields' values."""
        distributions = {name: part.distribution for name, part in self.outputs.items() if part.distribution}
        return super().to_dict() | {"distributions": to_json(distributions)}

    def save(self, path: StrPath) -> None:
        """Write JSON to `path`, and any fields' values beside it, with the ending `.fields.npz`."""
        document = self.to_dict()
        arrays = {
            label: getattr(self[name], key)
            for name, labels in _array_labels(document).items()
            for key, label in labels.items()
            if getattr(self[name], key) is not None
        }
        if arrays:
            with replacing(fields_path(path)) as temporary, temporary.open("wb") as file:
                write_arrays(file, {"owner": _owner(document)} | arrays)
        write_json(path, document)

    def _tables(self) -> list[Table]:
        run = self.to_dict()
        tables = result_tables(run, self.outputs, self.levels) + answer_tables(self.outputs)
        tables += posterior_tables(self.posterior, self.study, self.outputs, self.solves)
        title = "Water balance" + (" of the mean flow" if self.is_random else "")
        title += f" at time {time_label(self.study, self.study['time']['times'][-1])}" if "time" in self.study else ""
        tables += [] if self.water_balance is None else [self.water_balance.table(title)]
        tables += dry_well_tables(self.dry_wells, "time" in self.study)
        return tables + cross_validation_tables(self.cross_validation) + check_tables(run, self.outputs, self.levels)


def fields_path(path: StrPath) -> Path:
    """Where the fields of the result at `path` are kept."""
    return Path(path).with_suffix(".fields.npz")


def _array_labels(document: dict[str, Any]) -> dict[str, dict[str, str]]:
    """For each output that has arrays in the file of fields, their names there."""
    kept = [(name, _ARRAYS[mark]) for name, entry in document["outputs"].items() for mark in _ARRAYS if mark in entry]
    return {name: {key: f"{key}_{index}" for key in keys} for index, (name, keys) in enumerate(kept)}


def _owner(document: dict[str, Any]) -> str:
    """Ties a file of fields to its result."""
    return hashlib.sha256(json.dumps(document["outputs"]).encode()).hexdigest()


Result.__init__.__annotations__ = {}  # help() would print them all on one line


def load_result(path: StrPath) -> Result:
    """The result that `Result.save` or `rtqmc run` wrote to `path`, or to `result.json` in that folder.

    Args:
        path: The JSON file, or a run's folder.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet")}, points=128)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/result.json")
    ...     load_result(folder)["discharge"].mean == result["discharge"].mean
    True
    """
    path = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
    try:
        document = json.loads(read_text(path))
        if document["format"] != FORMAT:
            raise InputError(
                f"{path}: this result has format {document['format']!r}, and this version reads format "
                f"{FORMAT}. Upgrade rtqmc."
            )
        arrays, distributions = _read_fields(path, document), document.get("distributions", {})
        outputs = {
            name: _read_estimate(entry | {"distribution": distributions.get(name)}, arrays.get(name))
            for name, entry in document["outputs"].items()
        }
        return Result.from_dict(document, outputs=outputs)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile):
        raise InputError(
            f"{path}: this is not the whole result of a run. Give a file written by rtqmc run or Result.save."
        ) from None


def _read_estimate(entry: dict[str, Any], arrays: dict[str, Any] | None) -> Estimate:
    if arrays is None:
        return Estimate.from_dict(entry, mean=np.array(np.inf if entry["mean"] is None else entry["mean"]))
    if "within" in entry:
        return ZoneEstimate.from_dict(entry, mean=np.array(entry["mean"]), **arrays)
    maps = arrays.pop("maps")
    probabilities = (Probability.from_dict(part, *maps[i]) for i, part in enumerate(entry.get("probabilities", ())))
    first = len(entry.get("probabilities", ()))
    quantiles = (Quantile.from_dict(part, *maps[i]) for i, part in enumerate(entry.get("quantiles", ()), first))
    return FieldEstimate.from_dict(entry, probabilities=tuple(probabilities), quantiles=tuple(quantiles), **arrays)


def _read_fields(path: Path, document: dict[str, Any]) -> dict[str, dict[str, Any]]:
    if not (labels := _array_labels(document)):
        return {}
    if not fields_path(path).exists():
        raise InputError(
            f"{path}: its fields are in {fields_path(path).name}, which is missing. Keep the two together."
        )
    with np.load(io.BytesIO(read_bytes(fields_path(path))), allow_pickle=False) as arrays:
        if arrays["owner"] != _owner(document):
            raise InputError(f"{fields_path(path)} holds the fields of another result. Run the study again.")
        return {name: {key: arrays.get(label) for key, label in own.items()} for name, own in labels.items()}
