"""`rtqmc compare`."""

from argparse import Namespace

from rtqmc.base.errors import located
from rtqmc.cli import common
from rtqmc.estimators.compare import DEFAULT_SCHEMES, compare
from rtqmc.schemes.catalogue import choose_scheme


def run(options: Namespace) -> int:
    """Compare schemes on a study's problem."""
    study = common.load_study(options)
    common.on_one_level(study, options)
    schemes = DEFAULT_SCHEMES if options.schemes is None else options.schemes.replace(",", " ").split()
    with located("--schemes"):
        for scheme in schemes:
            choose_scheme(study.problem.mesh.cell_type, scheme)
    model = study.discretize()
    with common.open_workers(options) as workers, common.folder_for(options, study) as folder:
        with located(study.path):
            comparison = compare(
                model,
                study.outputs,
                schemes,
                refinements=options.refinements,
                workers=workers,
                checkpoints=folder.path,
                progress=True,
                **study.sampling,
            )
        common.publish(options, folder, comparison)

        from rtqmc.cli.reporting import report

        report(options, folder, study, comparison)
    common.announce(folder)
    return common.exit_status(run.result for run in comparison.schemes.values())
