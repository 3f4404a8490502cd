"""`rtqmc paper`."""

from argparse import Namespace
from dataclasses import replace

from rtqmc.base.checks import one_of
from rtqmc.cli import common
from rtqmc.report.vtu import write_fields
from rtqmc.study.paper import CASES_FOLDER, PAPER_RATES, Reproduction


def run(options: Namespace) -> int:
    """Run the paper's cases, and print their rates beside the paper's."""
    cases = list(dict.fromkeys(one_of("case", case, PAPER_RATES) for case in options.cases or PAPER_RATES))
    studies = {case: common.load_study(options, CASES_FOLDER / f"{case}.toml") for case in cases}
    # The cases differ only in their coefficients, which their own checkpoints guard, so they can share a folder.
    first = studies[cases[0]]
    description = first.describe() | {"coefficient": [s for s in options.set if "coefficient" in s]}
    with common.open_workers(options) as workers, common.named_folder(options, "paper", first, description) as folder:
        results = {
            case: replace(study, sampling={"mesh_check": False, **study.sampling}).run(
                workers=workers,
                checkpoint=common.checkpoint_in(folder, study, f"checkpoint-{case}.npz"),
                progress=case.ljust(max(map(len, cases))),
            )
            for case, study in studies.items()
        }
        common.publish(options, folder, Reproduction(results))
        for case, result in results.items():
            write_fields(folder, result, f"{case}-")

        from rtqmc.report.charts import plot_cases

        plot_cases(folder.file("convergence.png"), results)
    common.announce(folder)
    return common.exit_status(results.values())
