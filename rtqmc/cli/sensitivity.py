"""`rtqmc sensitivity`."""

from argparse import Namespace

from rtqmc.base.errors import located
from rtqmc.cli import common
from rtqmc.estimators.estimate import tolerances_of
from rtqmc.estimators.sensitivity import sensitivity
from rtqmc.qmc.sampling import Sampling
from rtqmc.report.vtu import write_vtu

_INDEX_TOLERANCE = 0.02


def run(options: Namespace) -> int:
    """Share out the variance of a study's outputs."""
    study = common.load_study(options)
    common.on_one_level(study, options)
    model, sampling = study.discretize(), dict(study.sampling)
    # A study's own tolerances are for its means. But with them its `points` are only a limit, so some goal is needed.
    if options.tolerance is options.relative_tolerance is None and tolerances_of(study.outputs, Sampling(**sampling)):
        sampling |= {"tolerance": _INDEX_TOLERANCE, "relative_tolerance": None}
    description = study.describe() | {"estimator": "sensitivity"}
    with (
        common.open_workers(options) as workers,
        common.named_folder(options, f"{study.path.stem}-sensitivity", study, description) as folder,
    ):
        checkpoint = folder.file("checkpoint.npz")
        with located(study.path):
            shares = sensitivity(
                model, study.outputs, workers=workers, checkpoint=checkpoint, progress=True, **sampling
            )
        common.publish(options, folder, shares)
        for name, values in shares.maps.items():
            write_vtu(folder.file(f"{folder.stem_for(f'{name}-map')}.vtu"), model.mesh, {f"{name}_sensitivity": values})

        from rtqmc.cli.reporting import report

        report(options, folder, study, shares)
    common.announce(folder)
    return common.DONE if shares.converged else common.TOLERANCE_NOT_REACHED
