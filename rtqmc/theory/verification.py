"""What `verify` reports."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from rtqmc.results.storage import Document, Stored
from rtqmc.results.tables import Table, Tabulated, number


@dataclass(frozen=True)
class Assumption(Stored):
    """One assumption. `worst_ratio` is its left side over its right side; None if the right side was 0.

    `holds` is None where it cannot be decided.
    """

    name: str
    holds: bool | None
    worst_ratio: float | None
    constants: str
    note: str = ""


class Decay(NamedTuple):
    """The largest ‖∂^ν q‖ / ‖q‖ over the samples, in the scheme's norm, and the theory's bound on it."""

    parameters: tuple[int, ...]
    size: float
    bound: float


@dataclass(frozen=True, repr=False)
class Verification(Tabulated, Document):
    """The six assumptions, the rate that they guarantee, and why the study is outside the theory, if it is.

    Attributes:
        assumptions: Each has a `name`, whether it `holds`, and its `worst_ratio` of left side to right side.
        predicted_rate: The guaranteed rate, or None.
        outside: The reasons why the theory does not apply.
        decay: The sizes of the derivatives, beside their bounds.
        samples: How many y were tried.
        notes: Any further sentences for its table.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="resistivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> all(assumption.holds for assumption in rtqmc.verify(model, samples=2, order=1).assumptions)
    True
    """

    assumptions: tuple[Assumption, ...]
    predicted_rate: float | None
    outside: tuple[str, ...]
    decay: tuple[Decay, ...]
    samples: int
    notes: tuple[str, ...] = ()
    _stored_if_set = ("notes",)

    def _tables(self) -> list[Table]:
        verdicts = {True: "yes", False: "NO", None: "unknown"}
        rows = [
            (
                a.name,
                verdicts[a.holds],
                "infinite" if a.worst_ratio is None else number(a.worst_ratio, ".3f"),
                a.constants,
            )
            for a in self.assumptions
        ]
        notes = [f"{a.name}: {a.note}" for a in self.assumptions if a.note]
        if self.predicted_rate is None:
            notes += [
                "This study is outside the theory, so no rate is predicted.",
                *self.outside,
                "Its estimates and error bars are valid all the same.",
            ]
        else:
            notes.append(f"Predicted rate: {self.predicted_rate:.2f}, less any ε, with a lattice built for the study.")
        title = f"The paper's assumptions, at {self.samples} samples and {len(self.decay)} derivatives"
        return [Table(title, ("assumption", "holds", "worst ratio", "constants"), rows, [*notes, *self.notes])]
