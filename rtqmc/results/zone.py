"""A capture zone's areas and maps."""

from __future__ import annotations

from dataclasses import dataclass

from rtqmc.base.arrays import Floats
from rtqmc.results.estimate import Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ZoneEstimate(Estimate):
    """A capture zone. Its `mean` is the area for each of the times `within`, and the rest is as for an `Estimate`.

    Attributes:
        within: The times, in the order in which they were given.
        map: The chance that a place in each cell lies inside the zone, shape (times, cells).
        map_error: The half-width of that chance's 95% interval.

    >>> import rtqmc
    >>> sand = rtqmc.Lognormal([0.5], quantity="conductivity")
    >>> well = {"W": {"at": [0.5, 0.5], "pumping": 1.0}}
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.box_mesh([[0, 0], [1, 1]], [8, 8]), sand, dirichlet=0, wells=well))
    >>> zone = rtqmc.estimate(model, {"zone": rtqmc.CaptureZone("W", [0.02, 0.1], 0.25)}, points=4)["zone"]
    >>> zone.within, zone.mean.round(6).tolist(), zone.map.shape
    ((0.02, 0.1), [0.08, 0.4], (2, 128))
    """

    within: tuple[float, ...]
    map: Floats
    map_error: Floats
    _stored = ("within", *Estimate._stored)  # the maps go into the file of fields  # noqa: SLF001

    @property
    def labels(self) -> list[str]:
        """Such as "within 50", for each time."""
        return [f"within {time:.15g}" for time in self.within]
