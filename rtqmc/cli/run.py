"""`rtqmc run`."""

from argparse import Namespace
from pathlib import Path

from rtqmc.base.errors import InputError, located
from rtqmc.base.files import writing
from rtqmc.cli import common
from rtqmc.estimators.estimate import estimate
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.sample_log import FIRST_HEADINGS, log_beside
from rtqmc.report.fields import finest_mesh, write_fields
from rtqmc.report.paths import write_paths

_SAMPLES_OF_A_FAN = 64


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
        with located(study.path):
            result = estimate(
                model,
                study.outputs,
                levels=study.levels,
                workers=workers,
                checkpoint=checkpoint,
                progress=study.path.stem,
                samples=options.samples,
                **{"mesh_check": True, **study.sampling},
            )
        common.show(options, result.to_dict(), result)
        if result.fields:
            folder.file("result.fields.npz")
        result.save(folder.file("result.json"))
        write_fields(folder, finest_mesh(model.mesh, study.levels, result), result)

        fan = min(_SAMPLES_OF_A_FAN, result.points * result.shifts)
        write_paths(folder, model, study.outputs, fixed_samples(fan, model.dimension, model.distribution))

        from rtqmc.report.curves import plot_convergence
        from rtqmc.report.distributions import pages, plot_distributions

        plot_convergence(folder.file("convergence.png"), result)
        scalars = {name: value for name, value in result.outputs.items() if value.distribution and model.dimension}
        for file, panels in pages("distributions", scalars):
            plot_distributions(folder.file(file), panels)
    common.announce(folder)
    return common.exit_status([result])


def _require_replaceable(path: Path) -> None:
    """A slip of the hand must not cost a user the file of their boreholes, or a result."""
    if path.suffix.lower() in (".json", ".npz", ".png", ".vtu", ".html"):
        raise InputError(f"--samples writes CSV, and the run's own files end in {path.suffix}. Give a name in .csv.")
    if path.is_file() and path.stat().st_size:
        with writing(path), path.open("rb") as file:
            if ",".join(FIRST_HEADINGS).encode() not in file.read(16):
                raise InputError(f"{path} exists, and is not a file of samples. Choose another name, or delete it.")
