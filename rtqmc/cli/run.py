"""`rtqmc run`."""

import shlex
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError, SampleError, located
from rtqmc.base.files import writing
from rtqmc.cli import common
from rtqmc.estimators.posterior.conditioning import TypicalSamples
from rtqmc.fields.table import CoefficientTable
from rtqmc.model.model import Model, solution_map_of
from rtqmc.qmc.sample_log import FIRST_HEADINGS, log_beside
from rtqmc.report.export import write_fields
from rtqmc.report.folder import Folder
from rtqmc.report.paths import write_paths
from rtqmc.results.result import Result
from rtqmc.study.study import Study, run_study, site_in

if TYPE_CHECKING:
    from rtqmc.report.pictures import Picture

_SAMPLES_OF_A_FAN = 64
_FLAGS_OF_THE_MODEL = "mesh", "refine", "scheme", "degree", "memory"


def run(options: Namespace) -> int:
    """Estimate a study's outputs."""
    study = common.load_study(options)
    if options.samples is not None:
        _require_replaceable(Path(options.samples))
    model = study.discretize()
    with common.open_workers(options) as workers, common.folder_for(options, study) as folder:
        checkpoint = common.checkpoint_in(folder, study, "checkpoint.npz")
        if options.samples is not None and checkpoint is not None:
            folder.file(log_beside(checkpoint).name)
        with _offering_failed_sample(options, folder), located(study.path):
            result = run_study(
                study, model, workers=workers, checkpoint=checkpoint, progress=study.path.stem, samples=options.samples
            )
        common.show(options, result.to_dict(), result)
        if result.fields or result.zones:
            folder.file("result.fields.npz")
        result.save(folder.file("result.json"))
        write_fields(folder, result)

        from rtqmc.cli.reporting import report

        report(options, folder, study, result, _pictures_of_samples(folder, model, study, result))
    return common.exit_status([result])


@contextmanager
def _offering_failed_sample(options: Namespace, folder: Folder) -> Iterator[None]:
    """Keep the parameters of a sample that ends the run, and give the command that solves it alone."""
    folder.discard(common.FAILED_SAMPLE)
    try:
        yield
    except SampleError as error:
        if error.y:
            with writing(file := folder.file(common.FAILED_SAMPLE)):
                file.write_text("".join(f"{value!r}\n" for value in error.y))
            flags = [(flag, getattr(options, flag)) for flag in _FLAGS_OF_THE_MODEL]
            flags += [*(("set", change) for change in options.set), ("run", folder.path), ("sample", "failed")]
            words = [word for flag, value in flags if value is not None for word in (f"--{flag}", str(value))]
            error.cause += f"\nTo solve it alone: {shlex.join(['rtqmc', 'solve', str(options.study), *words])}"
        raise


def _pictures_of_samples(folder: Folder, model: Model, study: Study, result: Result) -> Iterator["Picture"]:
    """Those that need the model: particles' paths, and the conductivity unless a posterior has its own map of that."""
    from rtqmc.report.pictures import conductivity_picture

    site = site_in(study)
    if not (result.posterior and result.posterior.conductivity):
        file = f"{folder.stem_for('', 'site')}.png"  # which gives way to an output of that name
        yield conductivity_picture(file, site, _median_conductivity(model), is_median=model.dimension > 0)
    if any(output.has_pathlines for output in study.outputs.values()):  # a posterior's samples take solves to find
        fan = TypicalSamples(solution_map_of(model), _SAMPLES_OF_A_FAN).first(result.points * result.shifts)
        yield from write_paths(folder, model, study.outputs, site, fan)


def _median_conductivity(model: Model) -> Floats:
    """The ground's own, without an aquifer's thickness."""
    problem, mesh = model.problem, model.mesh
    cells, centres = np.arange(mesh.cell_count), mesh.centres[:, :, None]
    table = CoefficientTable(problem.coefficient, problem.pieces, problem.random, mesh, cells, centres, "conductivity")
    return table(np.zeros((1, model.dimension)))[0].ravel()


def _require_replaceable(path: Path) -> None:
    """A slip of the hand must not cost a user the file of their boreholes, or a result."""
    if path.suffix.lower() in (".json", ".npz", ".png", ".vtu", ".pvd", ".html", ".tif", ".gpkg"):
        raise InputError(f"--samples writes CSV, and the run's own files end in {path.suffix}. Give a name in .csv.")
    if path.is_file() and path.stat().st_size:
        with writing(path), path.open("rb") as file:
            if ",".join(FIRST_HEADINGS).encode() not in file.read(16):
                raise InputError(f"{path} exists, and is not a file of samples. Choose another name, or delete it.")
