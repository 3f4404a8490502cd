"""Pictures of values by cell: a curve in 1D, a map in 2D, and in 3D a slice through the middle."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm

from rtqmc.base.arrays import Floats, Ints
from rtqmc.base.text import StrPath
from rtqmc.mesh import Mesh, locate
from rtqmc.problem import Problem
from rtqmc.report.figure import add_panels, figure, literal
from rtqmc.results.estimate import FieldEstimate

_PIXELS, _ARROWS = 240, 16
_MOST_STRETCH = 5  # beyond it, the axes are not to scale


def _sampled(mesh: Mesh, cells: Ints, count: int) -> tuple[Floats, Ints]:
    """A grid (dim, rows, count) over the first two axes, and for each point its position in `cells`, or -1."""
    centres, corners = mesh.centres[:, cells], mesh.vertices[:, mesh.fem.t[:, cells]].reshape(mesh.dim, -1)
    low, high = corners.min(axis=1), corners.max(axis=1)
    rows = round(count * np.clip(height_over_width(mesh), 0.35, 1.4))
    across, up = ((np.arange(n) + 0.5) / n * (high[i] - low[i]) + low[i] for i, n in enumerate((count, rows)))
    grid = [*np.meshgrid(across, up)]
    if mesh.dim == 3:
        grid.append(np.full((rows, count), np.sort(centres[2])[len(cells) // 2]))
    position = np.full(mesh.cell_count + 1, -1)
    position[cells] = np.arange(len(cells))
    return np.array(grid), position[locate(mesh, np.reshape(grid, (mesh.dim, -1)))].reshape(rows, count)


def draw_cells(axes: Any, title: str, mesh: Mesh, cells: Ints, values: Floats, **style: Any) -> Any:
    """Draw one number for each of `cells`. Gives what a colour bar needs, or None in 1D."""
    names = _label_axes(axes, mesh)
    axes.set_title(title)
    if mesh.dim == 1:
        order = np.argsort(mesh.centres[0, cells])
        axes.plot(mesh.centres[0, cells][order], values[order], ".-", ms=3)
        axes.set_yscale("log" if "norm" in style else "linear")
        return None
    if mesh.dim == 2:
        polygons = mesh.vertices[:, mesh.fem.t[:, cells]].T
        picture = axes.add_collection(PolyCollection(list(polygons), array=values, antialiased=False, lw=0, **style))
        axes.margins(0)
        axes.autoscale_view()
    else:
        grid, position = _sampled(mesh, cells, _PIXELS)
        picture = axes.pcolormesh(*grid[:2], np.ma.array(values[position], mask=position < 0), **style)
        axes.set_title(f"{title}, {names[2]} = {grid[2, 0, 0]:.4g}")
    return picture


def _label_axes(axes: Any, mesh: Mesh) -> dict[int, str]:
    """Gives the names of the mesh's axes."""
    names = {axis: name for name, axis in reversed(list(mesh.coordinate_names.items()))}
    axes.set_xlabel(names[0])
    if mesh.dim == 1:
        return names
    is_to_scale = 1 / _MOST_STRETCH < height_over_width(mesh) < _MOST_STRETCH
    axes.set(ylabel=names[1] + ("" if is_to_scale else " (not to scale)"), aspect="equal" if is_to_scale else "auto")
    if np.abs(mesh.bounds[:, 0]).max() >= 1e4:  # map coordinates
        axes.tick_params(axis="x", labelrotation=40)
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=4)
    return names


def draw_site(axes: Any, problem: Problem) -> None:
    """Set the axes to the mesh. Add its wells, and in 2D its outline, rivers and walls."""
    mesh = problem.mesh
    _label_axes(axes, mesh)
    axes.set_xlim(mesh.bounds[:, 0])
    if mesh.dim == 1:
        return
    axes.set_ylim(mesh.bounds[:, 1])
    if mesh.dim == 2:
        facets = np.union1d(mesh.fem.boundary_facets(), problem.facets_of("dirichlet", "robin", "barriers"))
        axes.add_collection(LineCollection(list(mesh.vertices[:, mesh.fem.facets[:, facets]].T), colors="0.4", lw=1))
    for name, well in problem.wells.items():
        at = mesh.centres[:2, well.cells].mean(axis=1) if well.at is None else well.at[:2]
        axes.plot(*at, "o", ms=5, mfc="white", mec="black")
        axes.annotate(literal(name), at, xytext=(5, 5), textcoords="offset points")


def map_height(mesh: Mesh) -> float:
    """Of a figure with one map, in inches."""
    return float(1.0 + 4.2 * np.clip(height_over_width(mesh), 0.35, 1.4))


def height_over_width(mesh: Mesh) -> float:
    """Of the mesh's bounding box."""
    sizes = np.ptp(mesh.bounds, axis=0)
    return 0.7 if mesh.dim == 1 else float(sizes[1] / sizes[0])


def plot_field(path: StrPath, name: str, mesh: Mesh, field: FieldEstimate) -> None:
    """The mean and the standard deviation. A vector counts by its length, with arrows for its direction."""
    is_vector, label = field.mean.ndim == 2 and mesh.dim > 1, literal(name)
    panels = {f"mean of {label}": np.linalg.norm(field.mean, axis=1) if is_vector else field.mean.ravel()}
    if field.variance is not None:
        panels[f"standard deviation of {label}"] = np.sqrt(field.variance.reshape(len(field.cells), -1).sum(axis=1))
    with figure(
        path, 5.2 * len(panels), 1.0 + 3.7 * np.clip(height_over_width(mesh), 0.35, 1.4), "compressed"
    ) as canvas:
        all_axes = add_panels(canvas, len(panels))
        for axes, (title, values), colours in zip(all_axes, panels.items(), ("viridis", "magma"), strict=False):
            low, high = np.quantile(values, [0.02, 1.0])
            scale = {"norm": LogNorm(low, high, clip=True)} if is_vector and 0 < 100 * low < high else {}
            if (picture := draw_cells(axes, title, mesh, field.cells, values, cmap=colours, **scale)) is not None:
                canvas.colorbar(picture, ax=axes)
        if is_vector:
            grid, position = _sampled(mesh, field.cells, _ARROWS)
            arrows = field.mean[position[position >= 0], :2]
            lengths = np.maximum(np.linalg.norm(arrows, axis=1), 1e-300)
            all_axes[0].quiver(
                *grid[:2, position >= 0], *arrows.T / lengths, color="white", pivot="mid", angles="xy", scale=30
            )


def plot_shares(
    path: StrPath, title: str, name: str, mesh: Mesh, cells: Ints, values: Floats, site: Problem | None = None
) -> None:
    """A map of numbers from 0 to 1. The `title` has {} in place of the output's `name`."""
    with figure(path, 6.0, map_height(mesh), "compressed") as canvas:
        (axes,) = add_panels(canvas, 1)
        scale = {"clim": (0.0, float(values.max()) or 1.0), "cmap": "YlOrRd"}
        if (picture := draw_cells(axes, title.format(literal(name)), mesh, cells, values, **scale)) is not None:
            canvas.colorbar(picture, ax=axes)
        if site is not None:
            draw_site(axes, site)


def plot_conductivity(path: StrPath, mesh: Mesh, values: Floats, wells: Floats | None) -> None:
    """One sample's conductivity on each cell, on a logarithmic scale, and in 2D any `wells` (dim, n)."""
    with figure(path, 6.0, map_height(mesh), "compressed") as canvas:
        (axes,) = add_panels(canvas, 1)
        scale = LogNorm(values.min() / 1.001, values.max() * 1.001)
        picture = draw_cells(axes, "conductivity", mesh, np.arange(mesh.cell_count), values, norm=scale)
        if picture is not None:
            canvas.colorbar(picture, ax=axes)
        if wells is not None and mesh.dim == 2:
            axes.plot(*wells, "o", ms=3, mfc="white", mec="black", mew=0.5)
            axes.set(xlim=mesh.bounds[:, 0], ylim=mesh.bounds[:, 1])
