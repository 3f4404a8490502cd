"""`rtqmc solve`."""

import math
from argparse import Namespace
from dataclasses import asdict

import numpy as np

from rtqmc.base.errors import InputError, located
from rtqmc.base.files import write_json
from rtqmc.base.text import read_rows
from rtqmc.cli import common
from rtqmc.outputs.field import Field
from rtqmc.qmc.rules import fixed_samples
from rtqmc.report.vtu import write_vtu
from rtqmc.results.cross_validation import cross_validation_tables
from rtqmc.results.tables import Table, repair_notes, with_error


def run(options: Namespace) -> int:
    """Solve one sample, and evaluate the outputs. A field counts by its L² norm."""
    study = common.load_study(options, needs_outputs=False)
    common.on_one_level(study, options)
    y = None if options.y is None else read_parameters(options.y, study.problem.dimension)
    model, is_drawn = study.discretize(), y is None and options.seed is not None
    if is_drawn:
        y = fixed_samples(1, model.dimension, model.distribution, options.seed)[0].tolist()
    with located(options.y or study.path):
        solution = model.solve(y)
    values = {}
    for name, output in study.outputs.items():
        with located(f"{study.path}: outputs.{name}"):
            values[name] = output.norm(solution) if isinstance(output, Field) else np.asarray(output(solution)).tolist()

    repairs, balance = list(model.mesh.repairs), solution.water_balance
    document = {"format": 1, "mass_defect": solution.mass_defect, "outputs": values, "repairs": repairs}
    document["water_balance"] = balance.to_list()
    document["cross_validation"] = [asdict(check) for check in model.problem.cross_validation]
    document["y"] = solution.y.tolist()
    checks = cross_validation_tables(model.problem.cross_validation)
    rows = [
        (name, ("norm " if isinstance(study.outputs[name], Field) else "") + with_error(value, 0.0))
        for name, value in values.items()
    ]
    title = f"{model.scheme.name} of degree {model.scheme.degree} on {model.mesh.cell_count:,} cells, one sample"
    table = Table(
        title, ("output", "value"), rows, [f"Mass defect: {solution.mass_defect:.1e}", *repair_notes(repairs)]
    )
    with common.folder_for(options, study) as folder:
        common.show(options, document, "\n\n".join(map(str, [table, balance, *checks])))
        write_json(folder.file("result.json"), document)
        weights = solution.quadrature_weights
        arrays = {name: getattr(solution, name) for name in ("u", "gradient", "flux", "cell_defects")}
        arrays["conductivity"] = (weights / solution.resistivity).sum(axis=1) / weights.sum(axis=1)
        write_vtu(folder.file("solution.vtu"), model.mesh, arrays)
        if is_drawn:
            from rtqmc.report.maps import plot_conductivity

            wells = getattr(model.problem.coefficient, "measurements", None)
            x = None if wells is None else wells.boreholes(model.mesh).x
            plot_conductivity(folder.file("conductivity.png"), model.mesh, arrays["conductivity"], x)
    common.announce(folder)
    return common.DONE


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
