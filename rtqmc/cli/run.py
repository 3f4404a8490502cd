"""`rtqmc run`."""

from argparse import Namespace

from rtqmc.base.errors import located
from rtqmc.cli import common
from rtqmc.estimators.estimate import estimate
from rtqmc.report.fields import write_fields


def run(options: Namespace) -> int:
    """Estimate a study's outputs."""
    study = common.load_study(options)
    model = study.discretize()
    with common.open_workers(options) as workers, common.folder_for(options, study) as folder:
        checkpoint = common.checkpoint_in(folder, study, "checkpoint.npz")
        with located(study.path):
            result = estimate(
                model,
                study.outputs,
                levels=study.levels,
                workers=workers,
                checkpoint=checkpoint,
                progress=study.path.stem,
                **study.sampling,
            )
        common.show(options, result.to_dict(), result)
        if result.fields:
            folder.file("result.fields.npz")
        result.save(folder.file("result.json"))
        write_fields(folder, model.mesh, result)

        from rtqmc.report.curves import plot_convergence

        plot_convergence(folder.file("convergence.png"), result)
    common.announce(folder)
    return common.exit_status([result])
