"""Figures of an adapted mesh, and of how its gap fell."""

import numpy as np
from matplotlib.collections import LineCollection

from rtqmc.report.figure import Target, add_panels, curve_style, figure, label_log_axis, legend_below, literal
from rtqmc.report.landmarks import draw_site
from rtqmc.report.maps import Layer, add_legend, plot_map
from rtqmc.report.views import set_axes, views_of
from rtqmc.results.adaptation import Adaptation
from rtqmc.results.site import Site


def plot_mesh(target: Target, site: Site) -> None:
    """The edges in 2D, with the first of any windows below; and else the cells' sizes."""
    mesh = site.mesh
    if mesh.dim != 2:
        sizes, title = mesh.cell_measures ** (1 / mesh.dim), f"sizes of the {mesh.cell_count:,} cells"
        plot_map(target, site, [Layer(title, np.arange(len(sizes)), sizes, scale="log")])
        return
    views = [views_of(site, window)[0] for window in [None, *site.windows.values()][:2]]
    heights = [min(8.0 * view.shape, 6.0) for view in views]
    with figure(target, 9.0, sum(heights) + 0.7 * len(views) + 0.4) as canvas:
        all_axes = canvas.subplots(len(views), squeeze=False, height_ratios=heights).ravel()
        for axes, view, height in zip(all_axes, views, heights, strict=True):
            set_axes(axes, view)
            axes.add_collection(
                LineCollection(view.segments(np.arange(mesh.fem.nfacets)), colors="0.3", lw=0.25), False
            )
            draw_site(axes, view, site, height / view.shape)
        all_axes[0].set_title(f"{mesh.cell_count:,} cells")
        add_legend(canvas, all_axes)


def plot_gaps(target: Target, adapted: Adaptation) -> None:
    """Each output's relative gap against the cells."""
    cells, names = [step.cells for step in adapted.steps], list(adapted.steps[0].gaps)
    with figure(target, 5.0, 4.2) as canvas:
        (axes,) = add_panels(canvas, 1)
        for index, name in enumerate(names):
            gaps = [max(step.gaps[name], 1e-16) for step in adapted.steps]
            axes.loglog(cells, gaps, label=literal(name), **curve_style(index, len(names)))
        axes.set(xlabel="cells", ylabel="relative gap between rt and conforming")
        axes.grid(alpha=0.25)
        label_log_axis(axes.xaxis)
        label_log_axis(axes.yaxis)
        legend_below(axes)
