"""A capture zone's times on one map, as protection zones are drawn."""

from typing import Any

import numpy as np
from matplotlib import colormaps

from rtqmc.base.arrays import Floats
from rtqmc.mesh import Mesh
from rtqmc.report.figure import Target, figure, literal
from rtqmc.report.labels import Labels
from rtqmc.report.maps import add_legend, at_vertices, panel_width
from rtqmc.report.sentences import within_words
from rtqmc.report.views import draw_site, set_axes, views_of
from rtqmc.results.site import Site
from rtqmc.results.zone import ZoneEstimate

LIKELY, POSSIBLE = 0.5, 0.05


def window_around(mesh: Mesh, chances: Floats) -> Floats | None:
    """The part of a plan that shows a zone with some ground around it."""
    if mesh.dim != 2 or not chances.any():
        return None
    corners = mesh.vertices[:, mesh.fem.t[:, chances >= 0.01 * chances.max()].ravel()]
    low, high = corners.min(axis=1), corners.max(axis=1)
    reach = np.maximum(0.62 * (high - low), (high - low).max() * np.array([0.7, 0.45]))
    return (low + high) / 2 + np.outer([-1, 1], reach)


def plot_zones(target: Target, name: str, site: Site, zone: ZoneEstimate) -> None:
    """For each time, a colour where the zone is likely, and a dashed line around where it is possible."""
    mesh, order = site.mesh, np.argsort(zone.within)
    (view,) = views_of(site, site.windows.get(name, window_around(mesh, zone.map[order[-1]])))
    width, cells = panel_width(view), np.arange(mesh.cell_count)
    with figure(target, max(width + 1.0, 5.0), width * view.shape + 1.9) as canvas:
        axes = canvas.add_subplot(title=f"{literal(name)}: where the wells draw their water from")
        colours: Any = colormaps["RdYlBu"](np.linspace(0.1, 0.85, max(len(order), 2)))
        for rank, (index, colour) in enumerate(zip(order, colours, strict=False)):
            triangles, chances = at_vertices(mesh, site.walls, cells, zone.map[index])
            pale, dark, layer = 0.35 + 0.65 * colour, colour * [0.6, 0.6, 0.6, 1], 1 / (2 + rank)
            axes.tricontourf(triangles, chances, [LIKELY, 2], colors=[pale], zorder=layer)
            for level, style in ((LIKELY, "solid"), (POSSIBLE, "dashed")):
                if chances.min() < level < chances.max():
                    edge = axes.tricontour(triangles, chances, [level], colors=[dark], linewidths=1, linestyles=style)
                    Labels.of(axes).avoid(curves=edge.allsegs[0] if level == LIKELY else ())
            axes.fill([], [], fc=pale, ec=dark, label=literal(within_words(zone.within[index], site.units.time)))
        axes.plot([], [], "--", color="0.3", lw=1, label=f"{POSSIBLE:.0%} chance")
        set_axes(axes, view)
        draw_site(axes, view, site)
        add_legend(canvas, [axes], site)
