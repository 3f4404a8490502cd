"""Running sums on disk: one `.npz` file of plain arrays and a JSON header, replaced atomically."""

import json
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, warn
from rtqmc.base.files import replacing, write_arrays
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.moments import Moments, distinct_values
from rtqmc.qmc.quantiles import ARRAYS, QuantileSketch, Questions
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.running_sums import Correction, RunningSums

# A file has the lowest format that holds what is in it. The third adds quantile sketches and the proposals for rare
# events to either of the others. In the file they are called "digests" and "aims", and the fingerprints "sketches".
# The fourth adds the state of Markov chains.
PLAIN_FORMAT, ACCELERATED_FORMAT, SKETCH_FORMAT, CHAIN_FORMAT = 1, 2, 3, 4
_SECONDS_BETWEEN_SAVES = 2.5  # so that saves are under 5 seconds apart while chunks take less than this
_FINGERPRINT_TOLERANCE = 1e-7
_SLACK_OF_SINGLES = 1000  # their rounding differs between machines by more than that tolerance
_MOST_KEYS_SHOWN = 6
_COUNTERS = ("shifts", "chunk_size", "points", "chunks", "samples", "seconds", "errors")
_TRANSFORM_ARRAYS = ("places", "widths", "rotation")

MeshTest = Callable[[Mapping[str, Any]], bool]
"""Whether a stored study is on this run's mesh, although its digest differs."""


def fingerprint_parameters(dimension: int, distribution: str) -> Floats:
    """Fixed random y, one a row, at which functions are fingerprinted. They are many, so that a threshold shows."""
    return fixed_samples(256, dimension, distribution)


def fingerprint(values: Floats, is_single_precision: bool = False) -> list[float]:
    """A scale for the tolerance, which is the norm of `values`, and three fixed mixtures of them of about that size."""
    mixtures = np.cos(np.arange(1, values.size + 1) ** 2.0 % 1009 * [[1.0], [2**0.5], [3**0.5]])
    norm = float(np.linalg.norm(values))
    return [
        float(f"{_SLACK_OF_SINGLES * norm:.2g}") if is_single_precision else norm,
        *(mixtures @ values.ravel()).tolist(),
    ]


def is_same_fingerprint(stored: Sequence[float], new: Sequence[float]) -> bool:
    """Whether they agree to rounding."""
    return np.allclose(stored, new, 0, _FINGERPRINT_TOLERANCE * new[0])


class Checkpoint:
    """The checkpoint file at `path`. It loads `sums_by_level`, `transform` and `proposals`, and `save` writes them.

    It is tied to all that determines the samples. `study` must match exactly. Functions cannot be compared,
    so `fingerprints` holds a few numbers made from their values, which must match to rounding. A file from
    before `accelerate` existed goes on without it, unless the run `insists` on it.
    """

    def __init__(
        self,
        path: Path,
        study: Mapping[str, Any],
        fingerprints: dict[str, list[float]],
        insists: bool,
        is_same_mesh: MeshTest,
    ) -> None:
        self.path, self.study, self.fingerprints = path, json.loads(json.dumps(study)), fingerprints
        self.sums_by_level: list[RunningSums] = []
        self.transform: Transform | None = None
        self.proposals: list[dict[str, Any]] = []
        self._saved_at, self._has_warned, self._insists = time.monotonic(), False, insists
        self._is_same_mesh = is_same_mesh
        if path.exists():
            self._load()

    @property
    def is_due(self) -> bool:
        """Whether it is time to save again."""
        return time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES

    def save(self) -> None:
        """Write the sums. If that fails the earlier file stays, and the run goes on with a warning."""
        self._saved_at, arrays = time.monotonic(), dict[str, Any]()
        for level, sums in enumerate(self.sums_by_level):
            for index, moments in enumerate(sums.moments.values()):
                arrays[f"mean_{level}_{index}"] = moments.mean
                if moments.squares is not None:
                    arrays[f"squares_{level}_{index}"] = moments.squares
                if moments.distinct is not None:
                    arrays[f"distinct_{level}_{index}"] = moments.distinct
            for index, key in enumerate(sums.moments):
                if key in sums.corrections:
                    arrays[f"correction_{level}_{index}"], variance = sums.corrections[key]
                    if variance is not None:
                        arrays[f"variance_correction_{level}_{index}"] = variance
        levels = [
            {name: getattr(sums, name) for name in _COUNTERS} | {"keys": list(sums.moments), "watches_values": True}
            for sums in self.sums_by_level
        ]
        header = {"format": PLAIN_FORMAT, "study": self.study, "sketches": self.fingerprints, "levels": levels}
        if (transform := self.transform) is not None:
            header |= {"format": ACCELERATED_FORMAT, "offset": transform.offset, "pilot_solves": transform.pilot_solves}
            header["terms"] = [sums.terms for sums in self.sums_by_level]
            arrays |= {name: array for name in _TRANSFORM_ARRAYS if (array := getattr(transform, name)) is not None}
        if sketches := self.sums_by_level[0].sketches:
            header |= {"format": SKETCH_FORMAT, "aims": self.proposals}
            header["digests"] = {key: sketch.questions.describe() for key, sketch in sketches.items()}
            for index, sketch in enumerate(sketches.values()):
                arrays |= {f"digest_{index}_{name}": getattr(sketch, name) for name in ARRAYS}
        if (state := self.sums_by_level[0].state) is not None:
            header |= {"format": CHAIN_FORMAT, "chains": list(state)}
            arrays |= {f"chains_{name}": array for name, array in state.items()}
        try:
            with replacing(self.path) as temporary, temporary.open("wb") as file:
                write_arrays(file, {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)} | arrays)
        except InputError as error:
            if not self._has_warned:
                warn(f"{error} The run goes on, and an earlier checkpoint is untouched.")
            self._has_warned = True

    def _load(self) -> None:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes())
                if header["format"] not in (PLAIN_FORMAT, ACCELERATED_FORMAT, SKETCH_FORMAT, CHAIN_FORMAT):
                    raise InputError(
                        f"{self.path}: this checkpoint has format {header['format']!r}, and this version reads "
                        f"formats up to {CHAIN_FORMAT}. Upgrade rtqmc, or use another place for this run."
                    )
                self._require_same_study(header)
                self.sums_by_level = [_read_sums(level, entry, arrays) for level, entry in enumerate(header["levels"])]
                if header["format"] == CHAIN_FORMAT:
                    self.sums_by_level[0].state = {name: arrays[f"chains_{name}"] for name in header["chains"]}
                if header["format"] == SKETCH_FORMAT or "digests" in header:  # chains may have no scalar
                    self.sums_by_level[0].sketches = _read_sketches(header["digests"], arrays)
                    self.proposals = header["aims"]
                if "offset" in header:
                    parts = arrays["places"], arrays["widths"], arrays.get("rotation")
                    self.transform = Transform(*parts, header["offset"], header["pilot_solves"])
                    for sums, terms in zip(self.sums_by_level, header["terms"], strict=True):
                        sums.terms = terms
        except InputError:
            raise
        except (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path}: the checkpoint is truncated or damaged, so none of it is used. "
                "Restore it from a copy, or delete it to start afresh."
            ) from None

    def _require_same_study(self, header: dict[str, Any]) -> None:
        self.study = as_begun(self.study, header["study"], self._insists, self._is_same_mesh)
        stored = header["sketches"]
        changed = list(differences(header["study"], self.study)) or [
            name
            for name, new in self.fingerprints.items()
            if name not in stored or not is_same_fingerprint(stored[name], new)
        ]
        if changed:
            raise InputError(
                f"{self.path}: this checkpoint belongs to a different study ({changes(header['study'], changed)}). "
                "Use another place for this run, or delete the checkpoint to start afresh. If only rtqmc has changed, "
                "the manual's page Upgrading says why."
            )


def as_begun(
    study: Mapping[str, Any], stored: Mapping[str, Any], insists: bool, is_same_mesh: MeshTest
) -> dict[str, Any]:
    """Return this run's description in the form in which it can be compared with a `stored` one from an earlier
    release.

    The stored one may lack `accelerate`, and have another digest for a mesh in which that release found fewer names.
    """
    study = dict(study)
    if "accelerate" not in stored.get("sampling", {}) and not insists:
        study["sampling"] = {key: value for key, value in study["sampling"].items() if key != "accelerate"}
    if list(differences(stored, study)) == ["mesh.digest"] and is_same_mesh(stored):
        study["mesh"] = stored["mesh"]
    return study


def changes(stored: Mapping[str, Any], keys: Sequence[str]) -> str:
    """Say which `keys` differ from a stored study's. The default τ depends on the release, so that gets a remedy."""
    tau = f"; to go on with it, set tau = {json.dumps(stored['scheme'].get('tau'))}" if keys == ["scheme.tau"] else ""
    size = "; these points are not extensible, so their number must stay" * ("sampling.set_size" in keys)
    return f"{', '.join(keys[:_MOST_KEYS_SHOWN])} changed{tau}{size}"


def differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    """The dotted keys at which two JSON values differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from differences(old.get(name), new.get(name), f"{key}.{name}" if key else name)
    elif old != new:
        yield key


def _read_sums(level: int, entry: dict[str, Any], arrays: Any) -> RunningSums:
    sums = RunningSums(**{name: entry[name] for name in _COUNTERS})
    for index, key in enumerate(entry["keys"]):
        mean, squares = arrays[f"mean_{level}_{index}"], arrays.get(f"squares_{level}_{index}")
        distinct = arrays.get(f"distinct_{level}_{index}")
        if distinct is None and squares is not None and not entry.get("watches_values"):
            distinct = _indicator_values(mean, squares, sums.points, sums.begun)
        sums.moments[key] = Moments(mean, squares, distinct)
        if (correction := arrays.get(f"correction_{level}_{index}")) is not None:
            sums.corrections[key] = Correction(correction, arrays.get(f"variance_correction_{level}_{index}"))
    return sums


def _read_sketches(questions: dict[str, Any], arrays: Any) -> dict[str, QuantileSketch]:
    return {
        key: QuantileSketch.of(Questions(**asked), {name: arrays[f"digest_{index}_{name}"] for name in ARRAYS})
        for index, (key, asked) in enumerate(questions.items())
    }


def _indicator_values(mean: Floats, squares: Floats, points: int, begun: int) -> Floats | None:
    """The first release kept no values. But of all quantities between 0 and 1, only an indicator varies this much."""
    if points < 2 or not ((mean >= 0) & (mean <= 1)).all():
        return None
    of_indicator = mean * (1 - mean) * points  # some shifts hold more while a doubling is under way
    if not ((squares >= (1 - 1e-9) * of_indicator) & (squares <= (1 + 1e-9) * of_indicator * begun / points)).all():
        return None
    extremes = np.floor(mean.min(axis=0)), np.ceil(mean.max(axis=0))
    return distinct_values(np.stack(extremes, axis=-1))
