"""Which uncertain inputs the outputs' variances come from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import unknown
from rtqmc.base.frozen import FrozenMapping
from rtqmc.results.site import Site
from rtqmc.results.storage import Document, Stored
from rtqmc.results.tables import Table, Tabulated, percent, repair_notes


@dataclass(frozen=True)
class SobolIndices(Stored):
    """The share of an output's variance that an input causes alone (`first`), and with all interactions (`total`).

    Each has a 95% interval. All are None for an output that has no variance to share out.

    Attributes:
        first_interval, total_interval: Each as `(low, high)`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> indices = rtqmc.sensitivity(model, {"q": rtqmc.Outflow("outlet")}, points=16)["q"]["coefficient"]
    >>> round(indices.first, 2), round(indices.total, 2)  # it is the only input
    (1.0, 1.0)
    """

    first: float | None = None
    total: float | None = None
    first_interval: tuple[float, float] | None = None
    total_interval: tuple[float, float] | None = None


class Peak(NamedTuple):
    """The centre of the best cell, the `share` of the variance that goes there, and that share's 95% `interval`."""

    at: tuple[float, ...]
    share: float
    interval: tuple[float, float]


@dataclass(frozen=True, eq=False)
class NextHead(Stored):
    """Where one more head would help most, given the observations.

    Attributes:
        maps: By output, the share of its variance that a head on each cell would remove. They are not saved.
        peaks: By output, the best place.
        error: That which the new head is taken to have.
        points: For each shift.
        converged: Whether any tolerance was met.
        notes: Sentences on the error, and on the outputs that have no map.
    """

    maps: Mapping[str, Floats]
    peaks: Mapping[str, Peak]
    error: float
    points: int
    converged: bool
    notes: tuple[str, ...]
    _stored = ("peaks", "error", "points", "converged", "notes")

    def cells(self, name: str) -> tuple[str, str, str]:
        """An output's best place, its share and its interval, as text."""
        at, share, interval = self.peaks[name]
        return _place(at), percent(share), " to ".join(map(percent, interval))


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Tabulated, Document):
    """`sensitivity[output][input]` is that pair's `SobolIndices`.

    `maps[output]` has for each cell the share of the output's variance that a borehole there would remove, and
    `peaks[output]` is the centre of the cell where that is most. `converged` says whether any tolerance was met.

    Attributes:
        outputs: The indices, by output and input.
        points, shifts, solves, resumed_solves, pilot_solves, repairs, site: As for a `Result`.
        notes: Sentences on the outputs that have no indices, and on any data that the indices leave out.
        next_head: With observations, its `maps[output]` has the share of the posterior's variance that one more head
            on each cell would remove. Its `peaks[output]` has the best place `at`, its `share` and that share's
            `interval`. The head is taken to have its `error`.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> shares = rtqmc.sensitivity(model, {"discharge": rtqmc.Outflow("outlet")}, points=16)
    >>> list(shares["discharge"]), shares.maps["discharge"].shape
    (['coefficient'], (32,))
    """

    outputs: Mapping[str, Mapping[str, SobolIndices]]
    maps: Mapping[str, Floats]
    peaks: Mapping[str, tuple[float, ...]]
    points: int
    shifts: int
    solves: int
    resumed_solves: int
    pilot_solves: int
    converged: bool
    notes: tuple[str, ...]
    repairs: tuple[str, ...]
    site: Site | None = None
    next_head: NextHead | None = None
    _stored_if_set = ("next_head",)
    _stored = (
        "outputs",
        "points",
        "shifts",
        "solves",
        "resumed_solves",
        "pilot_solves",
        "converged",
        "notes",
        "repairs",
    )

    def __post_init__(self) -> None:
        for name in ("outputs", "maps", "peaks"):
            object.__setattr__(self, name, FrozenMapping(getattr(self, name)))

    def __getitem__(self, name: str) -> Mapping[str, SobolIndices]:
        if name not in self.outputs:
            raise unknown("output", name, self.outputs)
        return self.outputs[name]

    def to_dict(self) -> dict[str, Any]:
        """As `result.json` holds it."""
        peaks = {name: {"at": list(at), "share": float(self.maps[name].max())} for name, at in self.peaks.items()}
        return super().to_dict() | {"peaks": peaks}

    def borehole_note(self, name: str) -> str:
        """A sentence on where a borehole would tell most of an output."""
        at, share = _place(self.peaks[name]), self.maps[name].max()
        return f"A borehole at {at} would remove about {share:.0%} of the variance of {name}, and none elsewhere more."

    def _tables(self) -> list[Table]:
        rows = [
            (name, key, *_cells(indices.first, indices.first_interval), *_cells(indices.total, indices.total_interval))
            for name, inputs in self.outputs.items()
            for key, indices in inputs.items()
        ]
        peaks = [self.borehole_note(name) for name in self.peaks]
        title = f"Shares of the variance, from {self.points:,} points × {self.shifts} shifts: {self.solves:,} solves"
        headings = "output", "input", "alone", "95% interval", "in total", "95% interval"
        tables = [Table(title, headings, rows, [*peaks, *self.notes, *repair_notes(self.repairs)])]
        if (heads := self.next_head) is not None:
            title = f"Where one more head would help most, from {heads.points:,} points × {self.shifts} shifts"
            places = [(name, *heads.cells(name)) for name in heads.peaks]
            tables.append(
                Table(title, ("output", "best place", "variance removed", "95% interval"), places, heads.notes)
            )
        return tables


def _place(at: tuple[float, ...]) -> str:
    return f"({', '.join(f'{x:.7g}' for x in at)})"


def _cells(value: float | None, interval: tuple[float, float] | None) -> tuple[str, str]:
    return ("-", "-") if interval is None else (f"{value:.3f}", f"{interval[0]:.3f} to {interval[1]:.3f}")
