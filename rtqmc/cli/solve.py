"""`rtqmc solve`."""

import json
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.checks import one_of
from rtqmc.base.dates import Calendar, time_text
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.files import write_json
from rtqmc.base.frozen import thawed
from rtqmc.base.text import read_rows
from rtqmc.cli import common
from rtqmc.estimators.edge import warn_if_edge_is_felt
from rtqmc.estimators.posterior.conditioning import BestFit, best_fit
from rtqmc.estimators.posterior.replay import sample_parameters
from rtqmc.model.model import Model, solution_map_of
from rtqmc.model.series import SolutionSeries
from rtqmc.model.solution import Solution
from rtqmc.outputs.descriptions import notes_on
from rtqmc.problem import Problem
from rtqmc.qmc.rules import fixed_samples
from rtqmc.report.folder import Folder, default_folder
from rtqmc.report.paths import write_paths
from rtqmc.report.series import write_series
from rtqmc.report.vtu import files_of_series, write_vtu
from rtqmc.results.cross_validation import cross_validation_tables
from rtqmc.results.iterations import DryWell, Iterations
from rtqmc.results.result import load_result
from rtqmc.results.storage import FORMAT, to_json
from rtqmc.results.summary import defect_text
from rtqmc.results.tables import Table, repair_notes, with_error
from rtqmc.study.study import Study, site_in

_WORST_RESIDUALS, _MOST_TIMES = 10, 24


def run(options: Namespace) -> int:
    """Solve one sample, and evaluate the outputs. A field counts by its L² norm."""
    study = common.load_on_one_level(options, needs_outputs=False)
    y = None if options.y is None else read_parameters(options.y, study.problem)
    if options.run is not None and options.sample is None:
        raise InputError("--run says whose sample to solve. Add --sample, as in --sample highest:OUTPUT.")
    if options.best_fit and (options.prior or options.seed is not None):
        other = "--prior ignores the observations" if options.prior else "--seed draws a random sample"
        raise InputError(f"--best-fit finds the sample that fits the observations, and {other}. Leave one of them out.")
    model, fit, is_of_posterior = study.discretize(), None, options.best_fit
    if options.best_fit:
        with located(study.path):
            y = (fit := best_fit(model)).y
    elif options.sample is not None:
        y, is_of_posterior = parameters_of_sample(options, study, model)
    elif y is None and options.seed is not None:
        y = fixed_samples(1, model.dimension, model.distribution, options.seed)[0]
    study, prior_notes = (study, ()) if is_of_posterior else common.prior_of(study, "This solution is")
    with located(options.y or study.path):
        solution = model.solve(y)
    if not fit:  # which has judged that itself
        warn_if_edge_is_felt(solution_map_of(model), study.outputs.values(), solution.y[None])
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
    document |= {"inputs": dict(fit.inputs), "misfit": fit.misfit} if fit else {}
    checks = cross_validation_tables(model.problem.cross_validation)
    series = {name: times for name, each in study.outputs.items() if (times := each.series_times(model.problem))}
    rows = [
        (name, f"{'L² norm ' * (name in fields)}{with_error(values[name], 0.0)} {output.shown_as.unit}".strip())
        for name, output in study.outputs.items()
        if name not in series
    ]
    which = "the best fit" if fit else "one sample"
    title = f"{model.scheme.name} of degree {model.scheme.degree} on {model.mesh.cell_count:,} cells, {which}"
    notes = [f"Mass defect: {defect_text(solution.mass_defect, local_defect)}", *repair_notes(repairs)]
    notes += [*notes_on(study.outputs, model.problem), *prior_notes]
    entries, sentences = _of_water_table(model.problem, solution)
    document, notes = document | entries, notes + sentences
    calendar, balance_title = Calendar(), "Water balance"
    if isinstance(solution, SolutionSeries) and model.problem.time is not None:
        calendar = model.problem.time.calendar
        balance_title += f" at {model.problem.time.text(solution.times[-1])}"
        document |= {"times": {name: list(times) for name, times in series.items()}, "time_error": solution.time_error}
        notes[0] += ", the largest of any time"
        notes.insert(1, f"Relative error from time: {solution.time_error:.1e}")
    tables = [Table(title, ("output", "value"), rows, notes)]
    units = {name: output.shown_as.unit for name, output in study.outputs.items()}
    for times in dict.fromkeys(series.values()):
        columns = {
            "L² norm of " * (name in fields) + name + f" ({unit})" * bool(unit): values[name]
            for name, unit in units.items()
            if series.get(name) == times
        }
        tables.append(_series_table(times, calendar, columns))
    tables += _fit_tables(fit, model.problem) if fit else []
    with common.folder_for(options, study) as folder:
        common.show(options, document, "\n\n".join(map(str, [*tables, balance.table(balance_title), *checks])))
        write_json(folder.file("result.json"), document)
        conductivity = _write_solution(folder, model.problem, solution)
        for name in (name for name in series if name not in fields):
            path, keys = folder.file(f"{folder.stem_for(name)}.solution.csv"), study.outputs[name].describe()
            write_series(path, series[name], calendar, {"value": values[name]}, keys)
        site = site_in(study)
        pictures = list(write_paths(folder, model, study.outputs, site, solution.y[None]))
        if y is not None and options.y is None:
            from rtqmc.report.pictures import conductivity_picture

            pictures.append(conductivity_picture("conductivity.png", site, conductivity))
        if pictures:
            from rtqmc.cli.reporting import save_pictures

            save_pictures(folder, pictures)
    return common.DONE


def _write_solution(folder: Folder, problem: Problem, solution: Solution) -> Floats:
    """Its file, or one for each time. Return the conductivity of each cell."""
    weights = solution.quadrature_weights
    arrays = {name: getattr(solution, name) for name in ("u", "gradient", "flux", "cell_defects", "local_defects")}
    arrays["conductivity"] = (weights / solution.resistivity).sum(axis=-1) / weights.sum(axis=1)
    if problem.aquifer is not None:
        arrays |= {"thickness": solution.thickness, "conductivity": arrays["conductivity"] / solution.thickness}
    if problem.time is None:
        write_vtu(folder.file("solution.vtu"), problem.mesh, arrays)
        return np.asarray(arrays["conductivity"])
    path = folder.files(files_of_series("solution", len(problem.time.times)))[0]
    write_vtu(path, problem.mesh, arrays, times=problem.time.times)
    return np.asarray(arrays["conductivity"][-1])


def _series_table(times: Sequence[float], calendar: Calendar, columns: Mapping[str, Any]) -> Table:
    """A row for each time, or for evenly many of them."""
    places = np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int).tolist()
    is_dated = calendar.start is not None
    rows = [
        [
            f"{times[place]:.10g}",
            *([time_text(calendar.date(times[place]))] if is_dated else []),
            *(with_error(values[place], 1e-4 * np.abs(values).max()) for values in columns.values()),
        ]
        for place in places
    ]
    notes = [f"These are {len(places)} of {len(times):,} times. The files have them all."] * (len(places) < len(times))
    return Table("At each time", ["time", *["date"] * is_dated, *columns], rows, notes)


def _of_water_table(problem: Problem, solution: Solution) -> tuple[dict[str, Any], list[str]]:
    """Entries of the JSON, and notes: on any thickness, iterations and dry wells. In time, over all times."""
    entries: dict[str, Any] = {}
    notes = []
    if problem.aquifer is not None:
        least, most = float(solution.thickness.min()), float(solution.thickness.max())
        mean = float(np.average(solution.thickness, -1, problem.mesh.cell_measures).mean())
        entries["thickness"] = {"least": least, "mean": mean, "most": most}
        notes.append(f"The saturated thickness is {mean:.4g} on average, and lies between {least:.4g} and {most:.4g}.")
    if not problem.is_linear:
        means = solution.mean_shortfalls if isinstance(solution, SolutionSeries) else solution.shortfalls
        shortfalls = zip(problem.wells, means.tolist(), strict=True)
        dry = [DryWell(name, 1.0, shortfall) for name, shortfall in shortfalls if shortfall > 0]
        iterations = Iterations(float(solution.iterations), solution.iterations)
        entries |= {"iterations": iterations._asdict(), "dry_wells": [well._asdict() for well in dry]}
        sentences = [well.in_words(is_random=False, is_in_time=problem.time is not None) for well in dry]
        notes += [iterations.in_words(), *(f"The {each}." for each in sentences)]
        for each in sentences:
            warn(f"the {each}.")
    return entries, notes


def _fit_tables(fit: BestFit, problem: Problem) -> list[Table]:
    """The inputs, and the residuals that are largest against their errors."""
    inputs = [(name, with_error(value, 0.0)) for name, value in fit.inputs.items()]
    measured = [pair for each in problem.observations.values() for pair in zip(each.values, each.errors, strict=True)]
    found = [
        (label, value, error, value + residual)
        for (label, residual), (value, error) in zip(fit.residuals.items(), measured, strict=True)
    ]
    worst = sorted(found, key=lambda row: -abs(row[3] - row[1]) / row[2])[:_WORST_RESIDUALS]
    rows = [
        (label, f"{value:.10g}", f"{error:.4g}", with_error(simulated, error), f"{(simulated - value) / error:z.1f}")
        for label, value, error, simulated in worst
    ]
    title = "Residuals, largest first" + f": {len(rows)} of {len(found):,}" * (len(rows) < len(found))
    notes = [
        f"Misfit: {fit.misfit:.2f}. That is the root mean square of residual over error; up to about 1 is a good fit.",
        "The best fit is smoother than the real ground, and has no error bar. Use rtqmc run for predictions.",
    ]
    residuals = Table(title, ("observation", "measured", "error", "simulated", "residual / error"), rows, notes)
    return [Table("Random inputs at the best fit", ("input", "value"), inputs)] * bool(inputs) + [residuals]


def parameters_of_sample(options: Namespace, study: Study, model: Model) -> tuple[Floats, bool]:
    """Those of the sample that `--sample` names; and whether it is of a posterior."""
    description = json.loads(json.dumps(study.describe()))
    folder = Path(options.run or default_folder(study.path.stem, description, study.problem.mesh, may_be_older=True))
    has_failed = (folder / common.FAILED_SAMPLE).exists()
    if options.sample == "failed":
        if not has_failed:
            raise InputError(f"no sample has ended a run in {folder}. Give the folder of that run with --run.")
        return read_parameters(str(folder / common.FAILED_SAMPLE), study.problem), False
    if not (folder / "result.json" if folder.is_dir() else folder).exists():
        if has_failed:
            raise InputError(
                f"the run in {folder} did not finish. To solve the sample that ended it, use --sample failed."
            )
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
        y = sample_parameters(result, number, model=model)
    ran = thawed(result.study)
    if changed := [key for key in ("coefficient", "random") if ran.get(key) != description.get(key)]:
        warn(f"the run in {folder} had another [{changed[0]}], so the same parameters give another sample here.")
    if len(y) != (model.full_dimension if result.posterior else model.dimension):
        raise InputError(f"the run in {folder} is of another study, with {len(y)} parameters. Give this study's run.")
    return y, "observations" in ran


def read_parameters(path: str, problem: Problem) -> Floats:
    """A short or a long y, from a file that has one number a line."""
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
    if len(parameters) not in (count := problem.dimension, problem.full_dimension):
        long = f", or {problem.full_dimension} for a long y" * problem.has_whole_field
        raise InputError(f"{path}: it has {len(parameters)} parameters, and the study has {count}. Give {count}{long}.")
    return np.array(parameters)
