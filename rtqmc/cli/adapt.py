"""`rtqmc adapt`."""

import shlex
import sys
from argparse import Namespace

from rtqmc.base.errors import located
from rtqmc.cli import common
from rtqmc.estimators.mesh_error.adapt import adapt
from rtqmc.mesh.write import write_mesh


def run(options: Namespace) -> int:
    """Refine a study's mesh where its outputs need it."""
    study = common.load_study(options)
    model, limit = study.discretize(), {} if options.most_cells is None else {"most_cells": options.most_cells}
    description = study.describe() | {"estimator": "adapt"}
    with (
        common.open_workers(options) as workers,
        common.named_folder(options, f"{study.path.stem}-adapt", study, description) as folder,
    ):
        with located(study.path):
            adapted = adapt(model, study.outputs, workers=workers, progress=True, **limit, **study.sampling)
        common.publish(options, folder, adapted)
        write_mesh(file := folder.file("mesh.msh"), adapted.mesh)
        for mesh in adapted.levels[:-1]:
            write_mesh(folder.file(f"level-{mesh.cell_count}.msh"), mesh)

        from rtqmc.cli.reporting import report

        report(options, folder, study, adapted)
    common.announce(folder)
    print(
        f"To use it: {shlex.join(['rtqmc', 'run', str(study.path), '--mesh', str(file), '--refine', '0'])}",
        file=sys.stderr,
    )
    return common.DONE if adapted.converged else common.TOLERANCE_NOT_REACHED
