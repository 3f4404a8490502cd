"""The paths of travel times' particles: a picture, and a file for ParaView."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath
from rtqmc.mesh import Mesh
from rtqmc.model.model import Model
from rtqmc.outputs.output import Output
from rtqmc.outputs.tracking.pathlines import Pathline
from rtqmc.report.folder import Folder
from rtqmc.report.gis import is_mapped, write_layer
from rtqmc.results.site import Site

if TYPE_CHECKING:
    from rtqmc.report.pictures import Picture

_MOST_PATHS, _MOST_FROM_A_SAMPLE = 400, 50


def write_paths(
    folder: Folder, model: Model, outputs: Mapping[str, Output], site: Site, y: Floats
) -> Iterator["Picture"]:
    """For each travel time, a fan of its paths in the samples y (n, s), or in the first of them if they are many.

    Each is written for ParaView, and given as a picture.
    """
    timed: dict[str, Any] = {name: output for name, output in outputs.items() if output.has_pathlines}
    fans: dict[str, list[Pathline]] = {name: [] for name in timed}
    size = min(model.batch_size, 8)
    for start in range(0, len(y), size):
        if not (wanted := [name for name, fan in fans.items() if len(fan) < _MOST_PATHS]):
            break
        try:
            solution = model.solve(y[start : start + size])
            for name in wanted:
                fans[name] += _thinned(timed[name].paths(solution), start, len(y) > 1)
        except SampleError:  # the run's own samples did not meet it, and a picture is no reason to fail
            continue
    for name, paths in fans.items():
        if any(len(path.times) > 1 for path in paths):
            from rtqmc.report.pictures import MAPS, Picture

            stem, side = folder.stem_for(name, "-paths"), ", seen from above" * (model.mesh.dim == 3)
            caption = f"Some of the paths that the particles of “{name}” may take{side}."
            _write_lines(folder.file(f"{stem}.vtu"), model.mesh, paths)
            if is_mapped(model.mesh):
                _write_layer(folder, model.mesh, f"paths_{folder.stem_for(name)}", paths)
            yield Picture.of(f"{stem}.png", MAPS, caption, _plot_fan, name, site, paths)


def _write_layer(folder: Folder, mesh: Mesh, layer: str, paths: Sequence[Pathline]) -> None:
    import shapely

    paths = [path for path in paths if len(path.times) > 1]
    lines, times = [shapely.LineString(path.points.T) for path in paths], [path.times[-1] for path in paths]
    ends, samples = [path.end for path in paths], [path.sample for path in paths]
    write_layer(folder, mesh, layer, "LineString", lines, time=times, end=ends, sample=samples)


def _thinned(paths: Sequence[Pathline], first_sample: int, is_one_of_many: bool) -> list[Pathline]:
    samples = len({path.sample for path in paths})
    step = 1 + len(paths) // (1 + _MOST_FROM_A_SAMPLE * samples) if is_one_of_many else 1
    return [replace(path, sample=first_sample + path.sample) for path in paths[::step]]


def _write_lines(path: StrPath, mesh: Mesh, paths: Sequence[Pathline]) -> None:
    """Segments with the `time` at their ends, and the numbers of their `path`, `sample` and `end`."""
    import meshio

    owners = np.repeat(np.arange(len(paths)), [len(line.times) for line in paths])
    starts, ends = np.flatnonzero(owners[:-1] == owners[1:]), sorted({line.end for line in paths})
    numbers = {
        "path": range(len(paths)),
        "sample": [p.sample for p in paths],
        "end": [ends.index(p.end) for p in paths],
    }
    lines = meshio.Mesh(
        mesh.embed(np.hstack([line.points for line in paths])),
        [("line", np.column_stack([starts, starts + 1]))],
        point_data={"time": np.concatenate([line.times for line in paths])},
        cell_data={key: [np.array(values)[owners[starts]]] for key, values in numbers.items()},
    )
    with replacing(path) as temporary:
        meshio.vtu.write(temporary, lines)


def _plot_fan(target: BinaryIO, name: str, site: Site, paths: Sequence[Pathline]) -> None:
    """Coloured by their ends. In 3D they are seen along the last axis, and in 1D against time."""
    from matplotlib.collections import LineCollection

    from rtqmc.report.figure import figure, literal
    from rtqmc.report.labels import Labels
    from rtqmc.report.maps import add_legend, panel_width
    from rtqmc.report.views import draw_site, set_axes, views_of

    view = views_of(site, site.windows.get(name))[0]
    width = panel_width(view)
    with figure(target, max(width + 1.0, 5.0), width * view.shape + 1.4) as canvas:
        axes = canvas.add_subplot()
        for index, end in enumerate(sorted({line.end for line in paths})):
            curves = [np.vstack([line.points, line.times])[:2].T for line in paths if line.end == end]
            colour, opacity = f"C{index}", float(np.clip(30 / len(paths), 0.3, 1.0))
            axes.add_collection(LineCollection(curves, colors=colour, lw=0.8, alpha=opacity))
            Labels.of(axes).avoid(curves=curves)
            ends = np.transpose([curve[-1] for curve in curves])
            axes.plot(*ends, ".", ms=3, color=colour, label=f"end: {literal(end)}")
        set_axes(axes, view)
        draw_site(axes, view, site)
        count = len({line.sample for line in paths})
        axes.set_title(f"paths of {literal(name)} in {count} sample{'s' * (count > 1)}")
        if site.mesh.dim == 1:
            axes.set_ylabel("time")
        add_legend(canvas, [axes], site)
