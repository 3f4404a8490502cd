"""Figures of an adapted mesh, and of how its gap fell."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

from rtqmc.base.text import StrPath
from rtqmc.problem import Problem
from rtqmc.report.figure import add_panels, curve_style, figure, label_log_axis, legend_below, literal
from rtqmc.report.maps import draw_cells, draw_site, map_height
from rtqmc.results.adaptation import Adaptation


def plot_mesh(path: StrPath, problem: Problem) -> None:
    """The edges in 2D, and else the cells' sizes."""
    mesh = problem.mesh
    with figure(path, 9.0, 1.4 * map_height(mesh)) as canvas:
        (axes,) = add_panels(canvas, 1)
        if mesh.dim == 2:
            axes.add_collection(LineCollection(list(mesh.vertices[:, mesh.fem.facets].T), colors="#1f4e79", lw=0.25))
            axes.set_title(f"{mesh.cell_count:,} cells")
        else:
            sizes, title = mesh.cell_measures ** (1 / mesh.dim), f"sizes of the {mesh.cell_count:,} cells"
            scale = LogNorm(sizes.min() / 1.001, sizes.max() * 1.001)
            if (picture := draw_cells(axes, title, mesh, np.arange(len(sizes)), sizes, norm=scale)) is not None:
                canvas.colorbar(picture, ax=axes)
        draw_site(axes, problem)


def plot_gaps(path: StrPath, adapted: Adaptation) -> None:
    """Each output's relative gap against the cells."""
    cells, names = [step.cells for step in adapted.steps], list(adapted.steps[0].gaps)
    with figure(path, 5.0, 4.2) as canvas:
        (axes,) = add_panels(canvas, 1)
        for index, name in enumerate(names):
            gaps = [max(step.gaps[name], 1e-16) for step in adapted.steps]
            axes.loglog(cells, gaps, label=literal(name), **curve_style(index, len(names)))
        axes.set(xlabel="cells", ylabel="relative gap between rt and conforming")
        axes.grid(alpha=0.25)
        label_log_axis(axes.xaxis)
        label_log_axis(axes.yaxis)
        legend_below(axes)
