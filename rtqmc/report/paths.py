"""The paths of travel times' particles: a picture, and a file for ParaView."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import SampleError
from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath
from rtqmc.mesh import Mesh
from rtqmc.model.model import Model
from rtqmc.outputs.output import Output
from rtqmc.outputs.travel_time import TravelTime
from rtqmc.problem import Problem
from rtqmc.report.folder import Folder
from rtqmc.tracking.journeys import Pathline

_MOST_PATHS, _MOST_FROM_A_SAMPLE = 400, 50


def write_paths(folder: Folder, model: Model, outputs: Mapping[str, Output], y: Floats) -> None:
    """For each travel time, a fan of its paths in the samples y (n, s), or in the first of them if they are many."""
    timed = {name: output for name, output in outputs.items() if isinstance(output, TravelTime)}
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
            stem = folder.stem_for(f"{name}-paths")
            _write_lines(folder.file(f"{stem}.vtu"), model.mesh, paths)
            _plot_fan(folder.file(f"{stem}.png"), name, model.problem, paths)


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


def _plot_fan(path: StrPath, name: str, problem: Problem, paths: Sequence[Pathline]) -> None:
    """Coloured by their ends. In 3D they are seen along the last axis, and in 1D against time."""
    from matplotlib.collections import LineCollection

    from rtqmc.report.figure import add_panels, figure, legend_below, literal
    from rtqmc.report.maps import draw_site, map_height

    mesh = problem.mesh
    with figure(path, 6.4, map_height(mesh) + 0.6) as canvas:
        (axes,) = add_panels(canvas, 1)
        for index, end in enumerate(sorted({line.end for line in paths})):
            own = [line for line in paths if line.end == end]
            curves = [np.vstack([line.points, line.times])[:2].T for line in own]
            colour, opacity = f"C{index}", float(np.clip(30 / len(paths), 0.3, 1.0))
            axes.add_collection(LineCollection(curves, colors=colour, lw=0.8, alpha=opacity))
            axes.plot(*np.transpose([curve[-1] for curve in curves]), ".", ms=3, color=colour, label=literal(end))
        draw_site(axes, problem)
        count = len({line.sample for line in paths})
        axes.set_title(f"paths of {literal(name)} in {count} sample{'s' * (count > 1)}, by where they end")
        if mesh.dim == 1:
            axes.set_ylabel("time")
        legend_below(axes, 4)
