"""Contours of the head, and streamlines. Neither crosses a wall."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation
from scipy import ndimage
from scipy.sparse.csgraph import connected_components

from rtqmc.base.arrays import Floats, Ints
from rtqmc.linalg.sparse import sparse_map
from rtqmc.mesh import Mesh
from rtqmc.report.views import View

_CONTOURS = 14


def draw_contours(axes: Any, view: View, walls: Ints, cells: Ints, heads: Floats, limits: tuple[float, float]) -> None:
    """Labelled lines of equal head, at round values within the `limits`."""
    levels = [
        level
        for level in MaxNLocator(_CONTOURS, steps=[1, 2, 2.5, 5, 10]).tick_values(*limits)
        if limits[0] < level < limits[1]
    ]
    if not levels or not view.holds(view.mesh.centres[:, cells]).any() or np.ptp(heads) <= 1e-9 * np.abs(heads).max():
        return
    style = {"levels": levels, "colors": "black", "linewidths": 0.5, "linestyles": "solid"}
    if view.level is None:
        triangles, values = at_vertices(view.mesh, walls, cells, heads)
        corners = np.array([triangles.x, triangles.y]).T[triangles.triangles]
        # Otherwise labels would land outside a window.
        triangles.set_mask(
            ((corners < view.limits[0]).all(axis=1) | (corners > view.limits[1]).all(axis=1)).any(axis=1)
        )
        contours = axes.tricontour(triangles, values, **style)
    else:
        contours = axes.contour(*view.grid, _smoothed(view, view.sampled(cells, heads)), **style)
    axes.clabel(contours, levels[::2], fontsize=7, fmt="%.7g", inline_spacing=2)


def at_vertices(mesh: Mesh, walls: Ints, cells: Ints, values: Floats) -> tuple[Triangulation, Floats]:
    """Means of the values of a plane mesh's cells. A vertex on a wall is split, to give each side its own."""
    fem = mesh.fem
    is_open = fem.f2t[1] >= 0
    is_open[walls] = False
    # A corner is one cell's use of a vertex. Those that meet across an open facet are one node.
    vertices, sides = fem.facets[:, is_open], fem.f2t[:, is_open]
    corners = [np.argmax(fem.t[:, None, side] == vertices, axis=0) * mesh.cell_count + side for side in sides]
    nodes = connected_components(sparse_map(corners[0], corners[1], 1.0, (fem.t.size,) * 2), False)[1].reshape(
        fem.t.shape
    )
    used, nodes = np.unique(nodes[:, cells], return_inverse=True)
    nodes, points = nodes.reshape(len(fem.t), -1), np.empty((2, len(used)))
    points[:, nodes] = mesh.vertices[:, fem.t[:, cells]]
    weights = 1 / np.linalg.norm(points[:, nodes] - mesh.centres[:, None, cells], axis=0)
    means = np.bincount(nodes.ravel(), (weights * values).ravel()) / np.bincount(nodes.ravel(), weights.ravel())
    triangles = np.hstack([nodes[[0, k, k + 1]] for k in range(1, len(nodes) - 1)])
    # Contours are followed from triangle to triangle, which needs them all to turn one way.
    edges = np.diff(points[:, triangles], axis=1)
    triangles = np.where(edges[0, 0] * edges[1, 1] > edges[1, 0] * edges[0, 1], triangles, triangles[::-1])
    return Triangulation(points[0], points[1], triangles.T), means


def _smoothed(view: View, pixels: Any) -> Any:
    """Blurred over about half a cell, since the contours of a staircase would follow its steps."""
    width = 0.6 * np.sqrt(pixels.size / len(np.unique(view.pixel_cells)))
    sums, weights = (ndimage.gaussian_filter(part, width) for part in (pixels.filled(0), 1.0 * ~pixels.mask))
    return np.ma.array(sums / np.maximum(weights, 1e-12), mask=pixels.mask)


def draw_streamlines(axes: Any, view: View, walls: Ints, cells: Ints, flux: Floats) -> None:
    """Lines along the `flux` (cells, dim), or in a slice along its part in that plane. Their spacing means nothing."""
    along = flux[:, view.axes]
    lengths = np.linalg.norm(along, axis=1)
    is_moving = lengths > 1e-12 * np.abs(flux).max()
    directions = [view.sampled(cells[is_moving], part) for part in along[is_moving].T / lengths[is_moving]]
    if not directions[0].count():
        return
    low, size, counts = view.limits[0], np.ptp(view.limits, axis=0), np.array([len(part) for part in view.grid])
    ends = (view.segments(walls) - low) / size * counts
    steps = np.linspace(0, 1, 2 + int(min(2 * np.abs(np.diff(ends, axis=1)).max(initial=0), 1000)))[:, None, None]
    pixels = np.floor(ends[:, 0] + steps * (ends[:, 1] - ends[:, 0])).astype(int).reshape(-1, 2)
    columns, rows = pixels[((pixels >= 0) & (pixels < counts)).all(axis=1)].T
    directions[0][rows, columns] = np.ma.masked  # a line ends where it meets a masked pixel
    density = 0.55 * np.array([1, view.shape]) / np.sqrt(view.shape)
    axes.streamplot(
        *view.grid, *directions, density=density, color="white", linewidth=0.6, arrowsize=0.7, minlength=0.2
    )
