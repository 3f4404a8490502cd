"""The pictures and the report that a command leaves in its folder."""

import shlex
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rtqmc.base.errors import warn
from rtqmc.base.files import replacing
from rtqmc.estimators.comparison import Comparison
from rtqmc.report.fit import by_observation, write_fit
from rtqmc.report.folder import Folder
from rtqmc.report.inputs import with_sources
from rtqmc.report.page import Record, with_units, write_page
from rtqmc.report.pictures import Picture, pictures_of
from rtqmc.report.views import axis_names
from rtqmc.results.result import Result
from rtqmc.results.sensitivity import Sensitivity
from rtqmc.results.tables import Tabulated
from rtqmc.study.study import Study

_TITLES = {"run": "", "compare": ": schemes compared", "sensitivity": ": what matters most", "adapt": ": the mesh"}


def save_pictures(folder: Folder, pictures: Iterable[Picture]) -> list[Picture]:
    """Write each one's file, as soon as it is drawn."""
    saved = []
    for picture in pictures:
        if path := _unless_taken(folder, picture.file):
            with replacing(path) as temporary:
                temporary.write_bytes(picture.png)
        saved.append(picture)
    return saved


def _unless_taken(folder: Folder, name: str) -> Path | None:
    """A user's file of that name is neither replaced, nor a reason to fail after all the sampling."""
    if folder.is_foreign(name):
        warn(f"{folder.path / name} is not this study's, so it was left as it is. Move it, and run again.")
        return None
    return folder.file(name)


def report(options: Namespace, folder: Folder, study: Study, outcome: Tabulated, more: Iterable[Picture] = ()) -> None:
    """The outcome's pictures and any `more`, a posterior's fit, and unless it is turned off `report.html`."""
    outcome, site = with_units(outcome, study.units)
    pictures = save_pictures(folder, pictures_of(outcome, folder.stem_for)) + save_pictures(folder, more)
    if isinstance(outcome, Result) and outcome.posterior and (path := _unless_taken(folder, "posterior.fit.csv")):
        axes = [name for _, name in sorted(axis_names(study.problem.mesh).items())]
        write_fit(path, by_observation(outcome.posterior.fit, outcome.study), axes)
    if not options.report:
        folder.discard("report.html")  # an earlier one would now be out of date
        return
    if path := _unless_taken(folder, "report.html"):
        command, repairs = shlex.join(["rtqmc", *options.words]), study.problem.mesh.repairs
        keys = with_sources(_as_run(study, outcome), study.document)
        record = Record(keys, list(options.warnings), repairs, command, study.text)
        write_page(path, study.title + _TITLES[options.command], outcome, site, pictures, record)


def _as_run(study: Study, outcome: Tabulated) -> Mapping[str, Any]:
    """The study's keys, as the command used them."""
    if isinstance(outcome, Result):
        return outcome.study
    if isinstance(outcome, Comparison):
        schemes = {label: run.result.study["scheme"] for label, run in outcome.schemes.items()}
        return {**next(iter(outcome.schemes.values())).result.study, "scheme": schemes}
    described = study.describe()
    keys = ("points",) if isinstance(outcome, Sensitivity) else ("tolerance", "relative_tolerance")
    effort = {key: getattr(outcome, key, study.sampling.get(key)) for key in keys}
    return described | {"sampling": described["sampling"] | effort}
