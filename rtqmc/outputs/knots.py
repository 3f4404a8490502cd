"""The quantiles of an output that has too many values for a sketch of each: a field, or a long series."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.outputs.bound import BoundOutput, Quantity
from rtqmc.qmc.inquiry import is_met
from rtqmc.qmc.quantile_maps import QuantileMap, knots_for, quantile_map
from rtqmc.qmc.quantiles import Questions
from rtqmc.qmc.run import Goal, Outcome, Run
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Tolerance
from rtqmc.results.distribution import Quantile

_KNOTS = "knots:"  # in front of an output's name, the key of where it is at or below each knot, in checkpoints
_MOSTLY = 1.25  # a whole error over its greater part


class BoundWithKnots(BoundOutput, ABC):
    """If it `needs_pilot`, it reads its quantiles off knots; see `quantile_maps.py`."""

    knots: Floats | None = None  # (levels, knots, ...), once it is calibrated

    @property
    def sketched(self) -> dict[str, Questions]:
        """Nothing."""
        return {}

    def calibrate(self, pilot: Floats) -> None:
        """Place the knots."""
        flat = pilot.reshape(-1, pilot.shape[-1])
        levels = self.output.questions.quantiles
        self.knots = np.array([knots_for(level, flat).reshape(-1, *pilot.shape[:-1]) for level in levels])

    def fingerprints(self) -> dict[str, Floats]:
        """The sums belong to the knots."""
        return {} if self.knots is None else {f"the pilot for the quantiles of {self.name}": self.knots}

    @abstractmethod
    def _quantile(self, level: float, found: QuantileMap) -> Quantile:
        """As its estimate holds it."""

    @abstractmethod
    def _norm(self, values: Floats) -> Any:
        """The size of values at its places, or of those of each time."""

    def _knot_quantities(self, values: Floats) -> dict[str, Quantity]:
        assert self.knots is not None
        is_below: Any = values <= self.knots[..., None]
        return {_KNOTS + self.name: Quantity(is_below, is_by_cell=True, has_variance=False)}

    def _knot_goals(self, tolerance: Tolerance, run: Run) -> list[Goal]:
        return [] if self.knots is None else [partial(self._are_quantiles_settled, tolerance, run)]

    def _are_quantiles_settled(self, tolerance: Tolerance, run: Run, sums: RunningSums) -> bool:
        maps = self._quantile_maps(sums.replicates(_KNOTS + self.name), Outcome.of(run, {}).grain)
        return all(is_met(self._quantile(level, each), tolerance) or self._is_at_best(each) for level, each in maps)

    def _is_at_best(self, found: QuantileMap) -> bool:
        """Whether most of its error is that of interpolation, which more points cannot lessen."""
        whole, part = (np.linalg.norm(self._norm(each)) for each in (found.high - found.low, found.interpolation))
        return bool(whole / 2 < _MOSTLY * part)

    def _quantile_maps(self, replicates: Floats, grain: float) -> Iterator[tuple[float, QuantileMap]]:
        assert self.knots is not None
        count, *shape = self.knots.shape[1:]
        for index, level in enumerate(self.output.questions.quantiles):
            chances = replicates[:, index].reshape(len(replicates), count, -1)
            found = quantile_map(level, self.knots[index].reshape(count, -1), chances, grain)
            yield level, QuantileMap._make(part.reshape(shape) for part in found)

    def _knot_quantiles(self, outcome: Outcome, tolerance: Tolerance | None) -> Iterator[Quantile]:
        if self.knots is None:
            return
        replicates = np.asarray(outcome.statistics[_KNOTS + self.name].replicates)
        for level, found in self._quantile_maps(replicates, outcome.grain):
            yield (quantile := self._quantile(level, found))
            self._warn_about_knots(f"the {level:g} quantile of {self.name!r}", quantile, found, tolerance)

    @abstractmethod
    def _warn_about_knots(self, what: str, quantile: Quantile, found: QuantileMap, tolerance: Tolerance | None) -> None:
        """Say what could not be found."""
