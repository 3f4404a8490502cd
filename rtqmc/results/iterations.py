"""What a result says of a problem that is not linear."""

from collections.abc import Sequence
from typing import NamedTuple

from rtqmc.results.tables import Table


class Iterations(NamedTuple):
    """How many linear solves a sample took: on average, and at most."""

    mean: float
    most: int


class DryWell(NamedTuple):
    """A well that runs dry in this `share` of the samples. Over them all it pumps `shortfall` less than was asked."""

    name: str
    share: float
    shortfall: float


def dry_well_tables(wells: Sequence[DryWell]) -> list[Table]:
    """One table, if any well runs dry."""
    rows = [(well.name, f"{100 * well.share:.3g}%", f"{well.shortfall:.4g}") for well in wells]
    return [Table("Wells that run dry", ("well", "share of samples", "mean shortfall"), rows)] if rows else []
