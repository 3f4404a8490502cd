"""`rtqmc verify`."""

from argparse import Namespace

from rtqmc.base.errors import located
from rtqmc.cli import common
from rtqmc.report.charts import plot_decay
from rtqmc.theory.verify import verify


def run(options: Namespace) -> int:
    """Check the paper's assumptions. A failed assumption is a finding, so the exit status is still 0."""
    study = common.load_study(options, needs_outputs=False)
    common.on_one_level(study, options)
    model, seed = study.discretize(), study.sampling.get("seed", 0)
    with common.folder_for(options, study) as folder:
        with located(study.path):
            verification = verify(model, study.outputs, samples=options.samples, order=options.order, seed=seed)
        common.publish(options, folder, verification)
        plot_decay(folder.file("derivatives.png"), verification)
    common.announce(folder)
    return common.DONE
