"""What a result says of a problem that is not linear."""

from collections.abc import Sequence
from typing import NamedTuple

from rtqmc.results.tables import Table


class Iterations(NamedTuple):
    """How many linear solves a sample took: on average, and at most."""

    mean: float
    most: int

    def in_words(self) -> str:
        """A sentence."""
        spread = f" on average, and {self.most} at most" * (self.mean != self.most)
        return f"The problem is not linear, so a sample took {round(self.mean, 1):g} linear solves{spread}."


class DryWell(NamedTuple):
    """A well that runs dry in this `share` of the samples. Over them all it pumps `shortfall` less than was asked."""

    name: str
    share: float
    shortfall: float

    def in_words(self, is_random: bool, is_in_time: bool) -> str:
        """A sentence, without its first "the" and its full stop."""
        when = f" in {100 * self.share:.3g}% of the samples. On average it" if is_random else ", and"
        span = ", as a mean over the whole run" * is_in_time
        return f"well {self.name!r} runs dry{when} pumps {self.shortfall:.4g} less than was asked{span}"


def dry_well_tables(wells: Sequence[DryWell], is_in_time: bool = False) -> list[Table]:
    """One table, if any well runs dry."""
    rows = [(well.name, f"{100 * well.share:.3g}%", f"{well.shortfall:.4g}") for well in wells]
    notes = ["A well that runs dry pumps only what reaches it. All answers are for those lower rates."]
    notes += ["A well counts if it is dry at any time, and its shortfall is the mean over the whole run."] * is_in_time
    return [Table("Wells that run dry", ("well", "share of samples", "mean shortfall"), rows, notes)] if rows else []
