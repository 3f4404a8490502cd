"""The planes in which a mesh is drawn: the mesh itself in 2D, and three slices in 3D."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rtqmc.base.arrays import Bools, Floats, Ints
from rtqmc.mesh import Mesh, locate
from rtqmc.results.site import Site

_FLATTEST, _TALLEST = 1 / 7, 3.0  # beyond these shapes, the short axis is stretched
_PIXELS = 200  # along a slice's longer side


@dataclass(frozen=True, eq=False)
class View:
    """The part of a `mesh` within `bounds` (2, dim), seen on two `axes`; in 3D at a `level` on the third."""

    mesh: Mesh
    bounds: Floats
    axes: tuple[int, ...] = (0, 1)
    level: float | None = None

    @property
    def limits(self) -> Floats:
        """The lower and upper corner on the two axes."""
        return self.bounds[:, self.axes]

    @property
    def normal(self) -> int:
        """The axis that a slice cuts."""
        return 3 - sum(self.axes)

    @cached_property
    def aspect(self) -> float:
        """The vertical scale over the horizontal: 1, unless the domain is long and thin, and then a round number."""
        width, height = np.ptp(self.limits, axis=0)
        if _FLATTEST <= height / width <= _TALLEST:
            return 1.0
        needed = max(1.4 * _FLATTEST * width / height, height / width / 2)
        stretch = min(s for s in 10.0 ** np.floor(np.log10(needed)) * np.array([1, 2, 5, 10]) if s >= needed)
        return float(stretch if width > height else 1 / stretch)

    @property
    def shape(self) -> float:
        """Its height over its width, as drawn."""
        if self.mesh.dim == 1:
            return 0.6
        width, height = np.ptp(self.limits, axis=0)
        return float(self.aspect * height / width)

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        """The middles of the pixels along each axis."""
        counts = np.round(_PIXELS * np.array([1, self.shape]) / max(1, self.shape))
        across, up = (
            low + (np.arange(n) + 0.5) / n * (high - low) for low, high, n in zip(*self.limits, counts, strict=True)
        )
        return across, up

    @cached_property
    def pixel_cells(self) -> Ints:
        """The cell at each pixel (rows, columns), or -1."""
        across, up = np.meshgrid(*self.grid)
        points = np.full((self.mesh.dim, across.size), self.level or 0.0)
        points[list(self.axes)] = across.ravel(), up.ravel()
        return locate(self.mesh, points).reshape(across.shape)

    def sampled(self, cells: Ints, values: Floats) -> Any:
        """The `values` of some `cells` at the pixels, masked elsewhere."""
        by_cell = np.full(self.mesh.cell_count + 1, np.nan)
        by_cell[cells] = values
        return np.ma.masked_invalid(by_cell[self.pixel_cells])

    def holds(self, points: Floats) -> Bools:
        """Which of the points (dim, n) lie within the bounds."""
        return ((points >= self.bounds[0][:, None]) & (points <= self.bounds[1][:, None])).all(axis=0)

    def segments(self, facets: Ints) -> Any:
        """The facets, or their cuts with a slice, as (segments, 2 ends, 2 axes)."""
        corners = self.mesh.vertices[:, self.mesh.fem.facets[:, facets]].T
        if self.level is None:
            return corners
        heights = corners[:, :, self.normal] - self.level
        is_cut = (heights > 0).any(axis=1) & (heights <= 0).any(axis=1)
        corners, heights = corners[is_cut][:, :, self.axes], heights[is_cut]
        first, second = np.transpose(list(itertools.combinations(range(corners.shape[1]), 2)))
        rises = np.where(
            (heights[:, first] > 0) != (heights[:, second] > 0), heights[:, second] - heights[:, first], np.nan
        )
        points = corners[:, first] - (heights[:, first] / rises)[:, :, None] * (corners[:, second] - corners[:, first])
        # The cuts of a facet's edges and diagonals lie on one line, and its ends are the two farthest apart.
        gaps = np.nan_to_num(np.abs(points[:, :, None] - points[:, None]).sum(axis=3), nan=-1.0)
        ends = np.divmod(gaps.reshape(len(gaps), len(first) ** 2).argmax(axis=1), len(first))
        return points[np.arange(len(points))[:, None], np.transpose(ends)]


def views_of(site: Site, window: Any = None, cells: Ints | None = None) -> list[View]:
    """Those that show the `window`, or else the `cells`. Slices meet at the first well or probe, or in the middle."""
    mesh = site.mesh
    corners = mesh.vertices if cells is None else mesh.vertices[:, mesh.fem.t[:, cells].ravel()]
    bounds = np.array([corners.min(axis=1), corners.max(axis=1)])
    if window is not None:
        bounds = np.clip(window, *mesh.bounds)
    whole = View(mesh, bounds, (0, 1)[: mesh.dim])
    if mesh.dim < 3:
        return [whole]
    marked = [marker.at for marker in site.markers if marker.kind != "borehole" and whole.holds(marker.at[:, None])]
    # Through a cell's centre, so that a slice neither runs along facets nor misses the domain.
    centres = mesh.centres if cells is None else mesh.centres[:, cells]
    offsets = (centres.T - (marked[0] if marked else bounds.mean(axis=0))) / np.ptp(bounds, axis=0)
    focus = centres[:, np.argmin(np.linalg.norm(offsets, axis=1))]
    return [View(mesh, bounds, axes, float(focus[3 - sum(axes)])) for axes in ((0, 1), (0, 2), (1, 2))]


def axis_names(mesh: Mesh) -> dict[int, str]:
    """The name of each axis, as the mesh's file has it."""
    return {axis: name for name, axis in reversed(list(mesh.coordinate_names.items()))}


def set_axes(axes: Any, view: View) -> None:
    """The limits, the scale, and coordinates that are written out in full."""
    names = [axis_names(view.mesh)[axis] for axis in view.axes]
    if view.mesh.dim > 1 and view.aspect != 1:
        names[view.aspect > 1] += f" (stretched {max(view.aspect, 1 / view.aspect):,.0f} times)"
    for axis, name, limits in zip((axes.xaxis, axes.yaxis), names, view.limits.T, strict=False):
        axis.set_label_text(name)
        axis.set_major_formatter(lambda value, _: f"{value + 0.0:,.10g}".replace(",", "\u2009"))
        axes.set(**{f"{axis.axis_name}lim": limits})
    is_long = np.abs(view.limits).max() >= 1e4
    axes.locator_params(axis="x", nbins=round((4 if is_long else 6) / max(1, view.shape)), steps=[1, 2, 5, 10])
    if view.mesh.dim > 1:
        axes.locator_params(axis="y", nbins=4, steps=[1, 2, 5, 10])
        axes.set_aspect(view.aspect)
