"""A water balance, as results hold it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from rtqmc.results.tables import Table, Tabulated


class Entry(NamedTuple):
    """What enters and leaves through one item. `kind` is its key in the problem, or "well", "source" or "no-flow"."""

    name: str
    kind: str
    inflow: float
    outflow: float


@dataclass(frozen=True, repr=False)
class WaterBalance(Tabulated):
    """One entry for each boundary, line, leaky region and well, and one for the source. Iterate over it to get them.

    Each has a `name`, a `kind`, an `inflow` and an `outflow`. One item can have both, as a river that gains and loses.

    Attributes:
        entries: The same, as a tuple.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal(quantity="conductivity", base=2.0)
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("flow-cell"), sand, dirichlet={"inlet": 1, "outlet": 0})
    >>> solution = rtqmc.discretize(problem).solve()
    >>> round(solution.water_balance.inflow, 9), round(solution.water_balance.outflow, 9)
    (2.0, 2.0)
    """

    entries: tuple[Entry, ...]

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    @property
    def inflow(self) -> float:
        """All that enters."""
        return sum(entry.inflow for entry in self)

    @property
    def outflow(self) -> float:
        """All that leaves."""
        return sum(entry.outflow for entry in self)

    def to_list(self) -> list[dict[str, Any]]:
        """The balance as JSON holds it."""
        return [dict(zip(("name", "kind", "in", "out"), entry, strict=True)) for entry in self]

    @classmethod
    def from_list(cls, entries: list[dict[str, Any]]) -> WaterBalance:
        """The inverse of `to_list`."""
        return cls(tuple(Entry(entry["name"], entry["kind"], entry["in"], entry["out"]) for entry in entries))

    def table(self, title: str = "Water balance") -> Table:
        """The entries and their total."""
        entries = (*self, Entry("total", "", self.inflow, self.outflow))
        rows = [(name, kind, f"{inflow:.6g}", f"{outflow:.6g}") for name, kind, inflow, outflow in entries]
        return Table(title, ("through", "kind", "in", "out"), rows)

    def _tables(self) -> list[Table]:
        return [self.table()]
