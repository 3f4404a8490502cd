"""The commands that analyse a study: compare, budget, adapt, sensitivity, verify and paper.

Each prints its result before it imports Matplotlib, which is slow to load.
"""

import shlex
import sys
from argparse import Namespace
from dataclasses import replace

from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError, located
from rtqmc.cli import common
from rtqmc.estimators.budget import budget
from rtqmc.estimators.compare import DEFAULT_SCHEMES, compare
from rtqmc.estimators.estimate import tolerances_of
from rtqmc.estimators.exact_errors import check_exact
from rtqmc.estimators.mesh_error.adapt import adapt
from rtqmc.estimators.sensitivity import sensitivity
from rtqmc.mesh.write import write_mesh
from rtqmc.qmc.sampling import Sampling
from rtqmc.report.export import write_fields, write_shares
from rtqmc.report.folder import Folder
from rtqmc.results.tables import Tabulated
from rtqmc.schemes.catalogue import choose_scheme
from rtqmc.study.paper import CASES_FOLDER, PAPER_RATES, Reproduction
from rtqmc.study.study import Study
from rtqmc.theory.verify import verify

_INDEX_TOLERANCE = 0.02  # for Sobol' indices, if the study has tolerances for its means only


def _report(options: Namespace, folder: Folder, study: Study, outcome: Tabulated) -> None:
    from rtqmc.cli.reporting import report

    report(options, folder, study, outcome)


def run_compare(options: Namespace) -> int:
    """Compare schemes on a study's problem."""
    study = common.load_on_one_level(options)
    schemes = DEFAULT_SCHEMES if options.schemes is None else options.schemes.replace(",", " ").split()
    with located("--schemes"):
        for scheme in schemes:
            choose_scheme(study.problem.mesh.cell_type, scheme)
    with located("--exact"):
        exact = options.exact and check_exact(_exact_fields(options.exact), study.problem.mesh)
    model = study.discretize()
    with common.open_workers(options) as workers, common.folder_for(options, study) as folder:
        with located(study.path):
            comparison = compare(
                model,
                study.outputs,
                schemes,
                refinements=options.refinements,
                exact=exact,
                workers=workers,
                checkpoints=folder.path,
                progress=True,
                **study.sampling,
            )
        common.publish(options, folder, comparison)
        _report(options, folder, study, comparison)
    return common.exit_status(run.result for run in comparison.schemes.values())


def _exact_fields(texts: list[str]) -> dict[str, str | list[str]]:
    fields: dict[str, str | list[str]] = {}
    for text in texts:
        of, _, expression = (part.strip() for part in text.partition("="))
        if not expression or of in fields:
            raise InputError(f'cannot use {text!r}. Give each field once, as in u=x*y or "flux=-y; -x".')
        fields[of] = expression if of.lower() == "u" else [part.strip() for part in expression.split(";")]
    return fields


def run_budget(options: Namespace) -> int:
    """Estimate the three errors of a study's outputs."""
    study = common.load_on_one_level(options)
    model = study.discretize()
    with common.open_workers(options) as workers, common.folder_for(options, study) as folder:
        with located(study.path):
            errors = budget(
                model, study.outputs, refinements=options.refinements, workers=workers, progress=True, **study.sampling
            )
        common.publish(options, folder, errors)
    return common.exit_status([errors.result])


def run_adapt(options: Namespace) -> int:
    """Refine a study's mesh where its outputs need it."""
    study = common.load_study(options)
    model = study.discretize()
    limit = {} if options.most_cells is None else {"most_cells": options.most_cells}
    with common.open_workers(options) as workers, common.folder_for(options, study, estimator="adapt") as folder:
        with located(study.path):
            adapted = adapt(model, study.outputs, workers=workers, progress=True, **limit, **study.sampling)
        common.publish(options, folder, adapted)
        write_mesh(file := folder.file("mesh.msh"), adapted.mesh)
        for mesh in adapted.levels[:-1]:
            write_mesh(folder.file(f"level-{mesh.cell_count}.msh"), mesh)
        _report(options, folder, study, adapted)
    command = shlex.join(
        ["rtqmc", "run", str(study.path), "--mesh", str(file), "--refine", "0", *["--prior"] * options.prior]
    )
    print(f"To use it: {command}", file=sys.stderr)
    return common.DONE if adapted.converged else common.TOLERANCE_NOT_REACHED


def run_sensitivity(options: Namespace) -> int:
    """Share out the variance of a study's outputs."""
    study = common.load_on_one_level(options)
    model, sampling = study.discretize(), dict(study.sampling)
    # A study's own tolerances are for its means. But with them its `points` are only a limit, so some goal is needed.
    has_flag = options.tolerance is not None or options.relative_tolerance is not None
    if not has_flag and tolerances_of(study.outputs, Sampling(**sampling)):
        sampling |= {"tolerance": _INDEX_TOLERANCE, "relative_tolerance": None}
    with common.open_workers(options) as workers, common.folder_for(options, study, estimator="sensitivity") as folder:
        checkpoint = folder.file("checkpoint.npz")
        with located(study.path):
            shares = sensitivity(
                model,
                study.outputs,
                head_error=options.head_error,
                workers=workers,
                checkpoint=checkpoint,
                progress=True,
                **sampling,
            )
        common.publish(options, folder, shares)
        write_shares(folder, model.mesh, shares)
        _report(options, folder, study, shares)
    return common.DONE if shares.converged else common.TOLERANCE_NOT_REACHED


def run_verify(options: Namespace) -> int:
    """Check the paper's assumptions. A failed assumption is a finding, so the exit status is still 0."""
    study = common.load_on_one_level(options, needs_outputs=False)
    model, seed = study.discretize(), study.sampling.get("seed", 0)
    with common.folder_for(options, study.prior) as folder:
        with located(study.path):
            verification = verify(model, study.outputs, samples=options.samples, order=options.order, seed=seed)
        common.publish(options, folder, verification)
        from rtqmc.report.charts import plot_decay

        plot_decay(folder.file("derivatives.png"), verification)
    return common.DONE


def run_paper(options: Namespace) -> int:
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
    return common.exit_status(results.values())
