"""The pictures and the report that a command leaves in its folder."""

import shlex
from argparse import Namespace
from collections.abc import Iterable

from rtqmc.base.errors import InputError, warn
from rtqmc.base.files import replacing
from rtqmc.report.folder import Folder
from rtqmc.report.page import Record, write_page
from rtqmc.report.pictures import Picture, pictures_of
from rtqmc.results.result import Result
from rtqmc.results.tables import Tabulated
from rtqmc.study.study import Study

_TITLES = {"run": "", "compare": ": schemes compared", "sensitivity": ": what matters most", "adapt": ": the mesh"}


def save_pictures(folder: Folder, pictures: Iterable[Picture]) -> list[Picture]:
    """Write each one's file, as soon as it is drawn."""
    saved = []
    for picture in pictures:
        with replacing(folder.file(picture.file)) as temporary:
            temporary.write_bytes(picture.png)
        saved.append(picture)
    return saved


def report(options: Namespace, folder: Folder, study: Study, outcome: Tabulated, more: Iterable[Picture] = ()) -> None:
    """The outcome's pictures and any `more`, and unless it is turned off `report.html`."""
    pictures = save_pictures(folder, pictures_of(outcome, folder.stem_for)) + save_pictures(folder, more)
    if not options.report:
        folder.discard("report.html")  # an earlier one would now be out of date
        return
    try:
        path = folder.file("report.html")
    except InputError:
        warn(f"no report was written, since {folder.path / 'report.html'} is not this study's. Move it, and run again.")
        return
    described = outcome.study if isinstance(outcome, Result) else study.describe()
    command = shlex.join(["rtqmc", *options.words])
    record = Record(described, list(options.warnings), study.problem.mesh.repairs, command, study.text)
    write_page(path, study.path.stem + _TITLES[options.command], outcome, pictures, record)
