"""A run's samples by number, so that any of them can be solved again."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import whole_number
from rtqmc.base.errors import InputError
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.lattice import Lattice
from rtqmc.qmc.rules import ShiftedLattice, parameters
from rtqmc.qmc.sampling import Sampling
from rtqmc.qmc.source import PointSource
from rtqmc.results.result import Result


def describe_sampler(source: PointSource, points: int, transform: Transform | None) -> dict[str, Any]:
    """All that fixes the samples, for JSON. Arrays are packed, to keep them exact and on one line."""
    entry: dict[str, Any] = {key: getattr(source.sampling, key) for key in ("rule", "seed", "tent")}
    entry |= {"dimension": source.dimension, "distribution": source.distribution}
    arrays: dict[str, Any] = {}
    if isinstance(rule := source.rule(0, points), ShiftedLattice):
        arrays["vector"] = rule.vector
    if transform is not None and len(transform.places):
        entry["offset"] = transform.offset
        arrays |= {"places": transform.places, "widths": transform.widths}
        arrays |= {} if transform.rotation is None else {"rotation": transform.rotation}
    return entry | {name: base64.b64encode(array.astype("<f8").tobytes()).decode() for name, array in arrays.items()}


def sample_parameters(result: Result, sample: int) -> Floats:
    """The parameters y of one of a run's samples, for `Model.solve`.

    Args:
        result: Of a single-level run. It may have been loaded from a file.
        sample: A number from the file of samples, or from an output's `distribution`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=4), quantity="conductivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> result = rtqmc.estimate(model, {"energy": rtqmc.Energy()}, points=16)
    >>> worst = result["energy"].distribution.highest
    >>> round(rtqmc.Energy()(model.solve(sample_parameters(result, worst.sample))) / worst.value, 9)
    1.0
    """
    if not isinstance(result, Result):
        raise InputError(f"the result is a {type(result).__name__}. Give what estimate or load_result returns.")
    if (entry := result.sampler) is None:
        raise InputError(
            "this result does not say what its samples were: it is multilevel, from a sparse grid, or from an "
            "earlier release. Run the study on one level, with a lattice."
        )
    point, shift = divmod(whole_number("sample", sample, 0, result.points * result.shifts - 1), result.shifts)
    lattice = Lattice(_unpacked(entry, "vector").astype(int), 2**30) if "vector" in entry else "default"
    sampling = Sampling(entry["rule"], lattice, result.points, max(2, result.shifts), entry["seed"], entry["tent"])
    rule = PointSource(sampling, entry["dimension"], entry["distribution"], False, None).rule(0, result.points)
    y = parameters(rule.points(shift, point, point + 1), entry["distribution"])
    if "places" not in entry:
        return y[0]
    places = _unpacked(entry, "places").astype(int)
    rotation = _unpacked(entry, "rotation").reshape(len(places), -1) if "rotation" in entry else None
    return Transform(places, _unpacked(entry, "widths"), rotation, entry["offset"])(y, 1).y[0]


def _unpacked(entry: Mapping[str, Any], name: str) -> Floats:
    return np.frombuffer(base64.b64decode(entry[name]), "<f8")
