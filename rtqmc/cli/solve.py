"""`rtqmc solve`."""

import json
import math
from argparse import Namespace
from pathlib import Path

import numpy as np

from rtqmc.base.checks import one_of
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.files import write_json
from rtqmc.base.frozen import thawed
from rtqmc.base.text import read_rows
from rtqmc.cli import common
from rtqmc.outputs.descriptions import notes_on, site_of
from rtqmc.qmc.rules import fixed_samples
from rtqmc.qmc.source import sample_parameters
from rtqmc.report.folder import default_folder
from rtqmc.report.paths import write_paths
from rtqmc.report.vtu import write_vtu
from rtqmc.results.cross_validation import cross_validation_tables
from rtqmc.results.result import load_result
from rtqmc.results.storage import FORMAT, to_json
from rtqmc.results.summary import defect_text
from rtqmc.results.tables import Table, repair_notes, with_error
from rtqmc.study.study import Study


def run(options: Namespace) -> int:
    """Solve one sample, and evaluate the outputs. A field counts by its L² norm."""
    study = common.load_on_one_level(options, needs_outputs=False)
    y = None if options.y is None else read_parameters(options.y, study.problem.dimension)
    if options.sample is not None:
        y = parameters_of_sample(options, study)
    elif options.run is not None:
        raise InputError("--run says whose sample to solve. Add --sample, as in --sample highest:OUTPUT.")
    study, prior_notes = common.prior_of(study, "This solution is") if options.sample is None else (study, ())
    model, is_drawn = study.discretize(), y is None and options.seed is not None
    if is_drawn:
        y = fixed_samples(1, model.dimension, model.distribution, options.seed)[0].tolist()
    with located(options.y or study.path):
        solution = model.solve(y)
    values, fields = {}, [name for name, output in study.outputs.items() if output.bound_as.is_field]
    for name, output in study.outputs.items():
        with located(f"{study.path}: outputs.{name}"):
            values[name] = np.asarray(output.in_a_table(solution)).tolist()

    repairs, balance = list(model.mesh.repairs), solution.water_balance
    document = {"format": FORMAT, "mass_defect": solution.mass_defect, "outputs": to_json(values), "repairs": repairs}
    document["local_mass_defect"] = local_defect = solution.local_mass_defect
    document["water_balance"] = balance.to_list()
    document["cross_validation"] = to_json(model.problem.cross_validation)
    document["y"] = solution.y.tolist()
    document |= {"notes": list(prior_notes)} if prior_notes else {}
    checks = cross_validation_tables(model.problem.cross_validation)
    rows = [
        (
            name,
            f"{'L² norm ' * (name in fields)}{with_error(values[name], 0.0)} {output.shown_as.unit}".strip(),
        )
        for name, output in study.outputs.items()
    ]
    title = f"{model.scheme.name} of degree {model.scheme.degree} on {model.mesh.cell_count:,} cells, one sample"
    notes = [f"Mass defect: {defect_text(solution.mass_defect, local_defect)}", *repair_notes(repairs)]
    notes += [*notes_on(study.outputs), *prior_notes]
    table = Table(title, ("output", "value"), rows, notes)
    with common.folder_for(options, study) as folder:
        common.show(options, document, "\n\n".join(map(str, [table, balance, *checks])))
        write_json(folder.file("result.json"), document)
        weights = solution.quadrature_weights
        arrays = {name: getattr(solution, name) for name in ("u", "gradient", "flux", "cell_defects", "local_defects")}
        arrays["conductivity"] = (weights / solution.resistivity).sum(axis=1) / weights.sum(axis=1)
        write_vtu(folder.file("solution.vtu"), model.mesh, arrays)
        pictures = list(write_paths(folder, model, study.outputs, solution.y[None]))
        if is_drawn or options.sample is not None:
            from rtqmc.report.pictures import conductivity_picture

            site = site_of(model.problem, study.outputs)
            pictures.append(conductivity_picture("conductivity.png", "conductivity", site, arrays["conductivity"]))
        if pictures:
            from rtqmc.cli.reporting import save_pictures

            save_pictures(folder, pictures)
    return common.DONE


def parameters_of_sample(options: Namespace, study: Study) -> list[float]:
    """Those of the sample that `--sample` names, in a run that has finished."""
    description = json.loads(json.dumps(study.describe()))
    folder = Path(options.run or default_folder(study.path.stem, description, study.problem.mesh, may_be_older=True))
    if not (folder / "result.json" if folder.is_dir() else folder).exists():
        raise InputError(f"there is no finished run in {folder}. Run the study first, or give its folder with --run.")
    result, (which, _, name) = load_result(folder), options.sample.partition(":")
    with located("--sample"):
        if which.isdecimal() and not name:
            number = int(which)
        else:
            extreme = one_of("sample (unless it is a number)", which, ("highest", "lowest"))
            if (distribution := result[name].distribution) is None:
                raise InputError(f"the run has no extremes of {name!r}. Name a scalar output of a run on one level.")
            number = getattr(distribution, extreme).sample
        y = sample_parameters(result, number)
    ran = thawed(result.study)
    if changed := [key for key in ("coefficient", "random") if ran.get(key) != description.get(key)]:
        warn(f"the run in {folder} had another [{changed[0]}], so the same parameters give another sample here.")
    if len(y) != study.problem.dimension:
        raise InputError(f"the run in {folder} is of another study, with {len(y)} parameters. Give this study's run.")
    return y.tolist()


def read_parameters(path: str, count: int) -> list[float]:
    """The numbers of a file that has one a line."""
    parameters = []
    for line, words in read_rows(path):
        try:
            (word,) = words
            parameters.append(float(word.rstrip(",;").strip('"').replace("D", "e").replace("d", "e").replace("_", "?")))
        except ValueError:
            parameters.append(math.nan)
        if not math.isfinite(parameters[-1]):
            raise InputError(
                f"{path}, line {line}: {' '.join(words)[:40]!r} is not one finite number. "
                "Write one parameter a line, with a decimal point, and start comments with #."
            )
    if len(parameters) != count:
        raise InputError(f"{path}: it has {len(parameters)} parameters, and the study has {count}. Give {count}.")
    return parameters
