"""How an output is shown. None of it changes a number, so a study can be resumed with another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtqmc.base.checks import coordinates
from rtqmc.base.errors import InputError
from rtqmc.mesh import Mesh


@dataclass(frozen=True)
class Display:
    """The `unit` that labels its values, and the two corners of the `window` that its maps show."""

    unit: str = ""
    window: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str):
            raise InputError(f'unit is {self.unit!r}. Give a label in quotes, such as "m³/d". Nothing is converted.')
        if self.window is not None:
            corners = coordinates("window", self.window, 2, "[[x0, y0], [x1, y1]]")
            if len(corners) != 2 or not np.less(*corners).all():
                raise InputError(f"window is {self.window!r}. Give its lower corner and then its upper one.")
            object.__setattr__(self, "window", corners)

    def check(self, mesh: Mesh) -> None:
        """Refuse a window that shows nothing of the mesh."""
        if self.window is None:
            return
        (low, high), whole = self.window, mesh.bounds.tolist()
        if len(low) != mesh.dim:
            raise InputError(f"the window's corners have {len(low)} coordinates, and the mesh is {mesh.dim}D.")
        if not (np.less(low, whole[1]) & np.greater(high, whole[0])).all():
            raise InputError(f"the window lies outside the mesh. Give corners within {whole}.")
