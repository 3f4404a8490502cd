"""`rtqmc budget`."""

from argparse import Namespace

from rtqmc.base.errors import located
from rtqmc.cli import common
from rtqmc.estimators.mesh_error.budget import budget


def run(options: Namespace) -> int:
    """Estimate the three errors of a study's outputs."""
    study = common.load_study(options)
    common.on_one_level(study, options)
    model = study.discretize()
    with common.open_workers(options) as workers, common.folder_for(options, study) as folder:
        with located(study.path):
            errors = budget(
                model, study.outputs, refinements=options.refinements, workers=workers, progress=True, **study.sampling
            )
        common.publish(options, folder, errors)
    common.announce(folder)
    return common.exit_status([errors.result])
