"""What `accelerate` chose."""

from __future__ import annotations

from dataclasses import dataclass

from rtqmc.results.storage import Stored


@dataclass(frozen=True)
class Acceleration(Stored):
    """How the sampling of normal parameters was changed, and the `pilot_solves` that it took to decide.

    If they were `rotated`, direction 0 is the output's gradient, and the samples' mean along it is `offset`.
    Otherwise the directions are the parameters. `widths` pairs each scaled direction, counted from 0, with the
    standard deviation that it was sampled with. The control variate has `control_terms` second derivatives.

    >>> import rtqmc
    >>> field = rtqmc.Lognormal([0.5], quantity="conductivity")  # exp(y / 2), and so is the discharge
    >>> problem = rtqmc.Problem(rtqmc.builtin_mesh("interval"), field, dirichlet={"inlet": 1, "outlet": 0})
    >>> model = rtqmc.discretize(problem)
    >>> result = rtqmc.estimate(model, {"discharge": rtqmc.Outflow("outlet")}, points=128)
    >>> result.acceleration.pilot_solves == result.pilot_solves > 0
    True
    """

    rotated: bool
    offset: float
    widths: tuple[tuple[int, float], ...]
    control_terms: int
    pilot_solves: int

    def __str__(self) -> str:
        count, kind = len(self.widths), "direction" if self.rotated else "parameter"
        remedies = {
            "a rotation": self.rotated,
            f"importance sampling in {count} {kind}{'s' * (count > 1)}": count,
            f"a control variate of {self.control_terms:,} term{'s' * (self.control_terms > 1)}": self.control_terms,
        }
        chosen = ", ".join(remedy for remedy, is_used in remedies.items() if is_used)
        found = f"Accelerated by {' and '.join(chosen.rsplit(', ', 1))}" if chosen else "Nothing was accelerated"
        return f"{found}, after a pilot of {self.pilot_solves:,} more solves."
