"""What the commands that take a study share."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from rtqmc.base.checks import spelled_as
from rtqmc.base.errors import InputError, warn
from rtqmc.base.files import to_json, write_json
from rtqmc.base.text import StrPath
from rtqmc.mesh import BUILTIN_MESHES
from rtqmc.mesh.write import write_mesh
from rtqmc.outputs.descriptions import notes_on_prior
from rtqmc.parallel import workers
from rtqmc.qmc.sampling import named_lattice
from rtqmc.report.folder import Folder, default_folder, default_folders, open_folder
from rtqmc.results.result import Result
from rtqmc.study.document import parse_override
from rtqmc.study.kept_mesh import KeptMesh
from rtqmc.study.study import Study, study_in

DONE, TOLERANCE_NOT_REACHED = 0, 3
_FLAGS = {
    "refine": "mesh.refine",
    "scheme": "scheme.name",
    "degree": "scheme.degree",
    "memory": "scheme.memory_gb",
    "points": "sampling.points",
    "shifts": "sampling.shifts",
    "seed": "sampling.seed",
}

FAILED_SAMPLE = "failed-sample.txt"  # in a run's folder: the parameters of the sample that ended it


def is_builtin(mesh: str) -> bool:
    """Whether a mesh on the command line is a built-in one. A file of that name comes first."""
    return spelled_as(mesh, BUILTIN_MESHES) is not None and not Path(mesh).is_file()


def load_study(options: Namespace, path: StrPath | None = None, needs_outputs: bool = True) -> Study:
    """The study, with the command line's changes. Paths in flags start from the working folder."""
    goals = {"sampling.tolerance": options.tolerance, "sampling.relative_tolerance": options.relative_tolerance}
    # Meeting either is enough, so a looser one left in the file would cancel the flag.
    overrides = goals if any(goal is not None for goal in goals.values()) else {}
    overrides |= dict(map(parse_override, options.set))
    overrides |= {key: value for flag, key in _FLAGS.items() if (value := getattr(options, flag)) is not None}
    if options.mesh is not None:
        file = str(Path(options.mesh).absolute())
        overrides |= {"mesh.builtin": options.mesh} if is_builtin(options.mesh) else {"mesh.file": file}
    if (lattice := options.lattice) is not None:
        overrides["sampling.lattice"] = named_lattice(lattice) or str(Path(lattice).absolute())
    path, out = Path(path or options.study), getattr(options, "out", None)
    folders = default_folders(path.stem) if out is None else [Path(out)]
    # The folder's name depends on the mesh, so the mesh is found first, and written once the folder is open.
    options.kept_mesh = KeptMesh([] if getattr(options, "overwrite", False) else folders)
    study = study_in(path, overrides, options.kept_mesh)
    if needs_outputs and not study.outputs:
        raise InputError(f'{study.path}: no outputs are named. Add [outputs], such as energy = {{ kind = "energy" }}.')
    for repair in study.problem.mesh.repairs:
        warn(f"the mesh was repaired: {repair}")
    return study.prior if getattr(options, "prior", False) else study


def prior_of(study: Study, subject: str) -> tuple[Study, tuple[str, ...]]:
    """The study without its observations. Also notes on what that leaves out, which start with `subject`."""
    return study.prior, notes_on_prior(study.problem, subject)


def load_on_one_level(options: Namespace, needs_outputs: bool = True) -> Study:
    """The study, for a command that has no use for its levels. A warning says so, if it has several."""
    study = load_study(options, needs_outputs=needs_outputs)
    if study.levels != 1:
        warn(f"{options.command} works on the study's own mesh, and leaves its levels aside. Use --refine.")
    return study


def folder_for(options: Namespace, study: Study, **keys: str) -> AbstractContextManager[Folder]:
    """Open the folder for a command on one study. Any `keys` are added to the description that the folder keeps."""
    suffix = "" if options.command == "run" else f"-{options.command}"
    return named_folder(options, study.path.stem + suffix, study, study.describe() | keys)


@contextmanager
def named_folder(options: Namespace, name: str, study: Study, description: Mapping[str, Any]) -> Iterator[Folder]:
    """Open the folder that `--out` names, or else the default one. Afterwards, say where the files are."""
    insists, mesh, path = bool(study.sampling.get("accelerate")), study.problem.mesh, options.out
    if path is None:
        path = default_folder(name, description, mesh, may_be_older=not (insists or options.overwrite))
    with open_folder(Path(path), description, mesh, options.overwrite, insists) as folder:
        if (kept := options.kept_mesh).name and not folder.holds(kept.name):
            write_mesh(folder.file("mesh.msh"), mesh)
            kept.write(folder.file(kept.name))
        yield folder
    start = f"\nOpen the report: {folder.path / 'report.html'}" if folder.holds("report.html") else ""
    print(f"Files are in {folder.path}{start}", file=sys.stderr)


def open_workers(options: Namespace) -> AbstractContextManager[workers.Workers]:
    """The workers that the flags ask for."""
    return workers.open_workers(options.workers if options.scheduler is None else options.scheduler)


def checkpoint_in(folder: Folder, study: Study, name: str) -> Path | None:
    """Where a run keeps its sums. A sparse grid has none."""
    return None if study.sampling.get("rule") == "sparse-grid" else folder.file(name)


def exit_status(results: Iterable[Result]) -> int:
    """Whether every tolerance was met."""
    return DONE if all(result.converged for result in results) else TOLERANCE_NOT_REACHED


def show(options: Namespace, document: Any, readable: object) -> None:
    """Print the result, before any file is written, so that a full disk cannot lose it."""
    print(to_json(document) if options.json else f"{readable}\n", end="", flush=True)


def publish(options: Namespace, folder: Folder, report: Any) -> None:
    """Print a report that has `to_dict`, and write it as `result.json`."""
    show(options, report.to_dict(), report)
    write_json(folder.file("result.json"), report.to_dict())
