"""Study files. Their keys are the arguments of the Python API, which checks the values."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rtqmc.base.checks import build, checked_table
from rtqmc.base.errors import InputError, located, warn
from rtqmc.base.frozen import FrozenMapping
from rtqmc.base.text import StrPath, read_text
from rtqmc.estimators.estimate import check_answerable, estimate, tolerances_of
from rtqmc.estimators.multilevel import Levels, check_levels, describe_levels
from rtqmc.fields.raster import require_one_system
from rtqmc.mesh import read_mesh
from rtqmc.model.model import Model
from rtqmc.model.solution_map import Settings, SolutionMap
from rtqmc.outputs import built_in_outputs
from rtqmc.outputs.descriptions import site_of
from rtqmc.outputs.output import Output
from rtqmc.problem.conditions import CONDITION_TYPES, SYNONYMS
from rtqmc.problem.misplaced import refuse_misplaced
from rtqmc.problem.problem import DEFAULT_HEAD, Problem, names_a_head
from rtqmc.problem.timing import STORAGE_KEYS
from rtqmc.qmc.lattice import read_lattice
from rtqmc.qmc.sampling import TAILORED, Sampling, named_lattice
from rtqmc.qmc.source import PointSource
from rtqmc.results.result import Result
from rtqmc.results.site import Site
from rtqmc.schemes import Scheme
from rtqmc.schemes.catalogue import degrees
from rtqmc.study.document import beside, override, parse_document, shape_beside, with_files_beside
from rtqmc.study.kept_mesh import KeptMesh
from rtqmc.study.sections import SOURCES, coefficient_of, drop_other_sources, mesh_of, observation_of
from rtqmc.study.units import checked_units, with_unit

_SECTIONS = (
    "mesh",
    "coefficient",
    "random",
    "aquifer",
    "time",
    "problem",
    "observations",
    "scheme",
    "sampling",
    "outputs",
)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A checked study file. `sampling` holds the keywords for `estimate`, `compare` and `budget`.

    Attributes:
        path, text, title: The file, what it held, and the heading of its report.
        problem, outputs, scheme, levels: What its sections describe.
        document: Its keys as they were typed, with any overrides.

    >>> import importlib.resources, rtqmc
    >>> path = importlib.resources.files("rtqmc.study") / "cases" / "affine.toml"
    >>> study = rtqmc.read_study(path, {"sampling.points": 4})
    >>> rtqmc.estimate(study.discretize(), study.outputs, **study.sampling).solves
    64
    """

    path: Path
    problem: Problem
    outputs: Mapping[str, Output]
    sampling: Mapping[str, Any]
    levels: Levels
    scheme: Scheme
    _settings: Settings
    text: str = ""
    title: str = ""
    document: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        cells = self.problem.mesh.cell_count
        return f"<Study {self.path.name}: {self.scheme.label} on {cells:,} cells, outputs {list(self.outputs)}>"

    @property
    def units(self) -> Mapping[str, str]:
        """Its table of that name, for `write_report`. The unit of `[time]` serves as the label of time too."""
        unit = self.document.get("time", {}).get("unit")
        return FrozenMapping(({"time": unit} if unit else {}) | dict(self.document.get("units", {})))

    @property
    def prior(self) -> Study:
        """The same study without its observations, as `--prior` runs it."""
        with located(self.path):
            return dataclasses.replace(self, problem=self.problem.prior)

    def discretize(self) -> Model:
        """The study's model."""
        with located(self.path):
            return Model(SolutionMap(self.problem, self.scheme, self._settings))

    def run(
        self,
        *,
        workers: Any = None,
        checkpoint: StrPath | None = None,
        progress: bool | str = False,
        samples: StrPath | None = None,
    ) -> Result:
        """Discretize and `estimate`, to the result that `rtqmc run` gives."""
        return run_study(
            self, self.discretize(), workers=workers, checkpoint=checkpoint, progress=progress, samples=samples
        )

    def describe(self) -> dict[str, Any]:
        """All that determines the samples, but for their number."""
        options, distribution = Sampling(**self.sampling), self.problem.coefficient.distribution
        if options.rule == "lattice" and options.lattice in TAILORED:
            rule = {key: getattr(options, key) for key in ("rule", "shifts", "seed", "tent", "lattice")}
            rule |= options.acceleration(distribution)
        else:
            rule = dict(PointSource(options, self.problem.dimension, distribution, True, None).describe())
        return self.problem.describe() | {
            "scheme": self.scheme.describe(),
            "sampling": rule | {"levels": describe_levels(self.levels)},
            "outputs": {name: output.describe() for name, output in self.outputs.items()},
        }


def site_in(study: Study) -> Site:
    """What maps show of a study, with its units."""
    site = site_of(study.problem, study.outputs)
    return dataclasses.replace(site, units=checked_units(study.units, site.mesh))


def run_study(study: Study, model: Model, **execution: Any) -> Result:
    """What both `Study.run` and the command do. The command also needs the study's `model` for its pictures."""
    return estimate(model, study.outputs, levels=study.levels, **execution, **{"mesh_check": True, **study.sampling})


def read_study(path: StrPath, overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study file.

    Args:
        path: The TOML file.
        overrides: New values by dotted key, such as "sampling.seed". None removes a key.

    >>> import importlib.resources
    >>> path = importlib.resources.files("rtqmc.study") / "cases" / "lognormal.toml"
    >>> read_study(path, {"coefficient.modes.count": 10}).problem.dimension
    10
    """
    return study_in(path, overrides, KeptMesh())


def study_in(path: StrPath, overrides: Mapping[str, Any] | None, kept: KeptMesh) -> Study:
    """`read_study`, on the mesh that an earlier run has `kept`, if there is one."""
    path, text, overrides = Path(path), read_text(path), overrides or {}
    document = parse_document(text, path)
    with located(path):
        for key, value in overrides.items():
            if key.startswith("mesh.") and (source := key.removeprefix("mesh.")) in SOURCES and value is not None:
                drop_other_sources(document.get("mesh"), source)
            override(document, key, value)
        refuse_misplaced(dict.fromkeys(document.keys() - _SECTIONS), "")
        for name in ("mesh", "coefficient", "problem", "scheme", "sampling"):
            with located(f"[{name}]"):
                refuse_misplaced(document.get(name), name)
        sections: dict[str, Any] = {name: {} for name in _SECTIONS} | checked_table(
            document, (*_SECTIONS, "title", "units"), _SECTIONS[:2]
        )
        if not isinstance(title := sections.get("title", path.stem), str):
            raise InputError(f"title is {title!r}. Give the report's heading in quotes.")
        with located("[sampling]"):
            sampling = _sampling(sections["sampling"], path.parent)
            levels = sampling.pop("levels", 1)
            options = Sampling(**sampling)
            sampling = {key: getattr(options, key) for key in sampling}
        with located("[coefficient]"):
            coefficient = coefficient_of(sections["coefficient"], path.parent)
        with located("[problem]"):
            data = with_files_beside(path.parent, _problem_keys(sections["problem"]))
            if "wells" in data:
                data["wells"] = shape_beside(path.parent, data["wells"])
        with located("[mesh]"):
            mesh = mesh_of(sections["mesh"], path.parent, data.get("wells"), kept)
        units = checked_units(sections.get("units", {}), mesh)
        if units.view == "section" and "aquifer" in document:
            raise InputError(
                "a thickness or a water table is for plan views, and units.view says that this is a section."
            )
        outputs = _named(
            "outputs", sections, lambda table: build(built_in_outputs(), with_files_beside(path.parent, table))
        )
        observations = _named("observations", sections, lambda table: observation_of(table, path.parent, mesh))
        used = {name for output in outputs.values() for name in output.inputs_used()}
        data |= {key: with_files_beside(path.parent, document.get(key)) for key in ("aquifer", "time")}
        data |= {"time": with_unit(data["time"], units), "random": sections["random"]}
        problem = Problem(mesh, coefficient, **data, observations=observations, output_inputs=used)
        if (
            sections["mesh"].keys() & {"box", "outline"}
            and problem.has_steady_state
            and not (names_a_head(data) or problem.wells)
        ):
            warn(DEFAULT_HEAD)  # these stand for a site. With wells, the problem has said so itself
        require_one_system(mesh, coefficient, problem.data, problem.aquifer and problem.aquifer.data, outputs)
        for name, output in outputs.items():
            with located(f"outputs.{name}"):
                output.check_problem(problem)
        with located("[scheme]"):
            keeps_degree = "scheme.name" not in overrides or "scheme.degree" in overrides
            scheme, settings = _scheme(sections["scheme"], problem, keeps_degree)
        with located("[sampling]"):
            if isinstance(levels, list):
                levels = [read_mesh(file, merge=False) for file in levels]
            levels = check_levels(levels, mesh, options, bool(tolerances_of(outputs, options)))
            check_answerable(outputs, options, levels, lists_samples=False)
            study = Study(
                path, problem, FrozenMapping(outputs), FrozenMapping(sampling), levels, scheme, settings, text, title,
                FrozenMapping(document),
            )  # fmt: skip
            study.describe()  # refuses a generating vector that is too small
    return study


def _problem_keys(section: object) -> dict[str, Any]:
    if isinstance(section, Mapping) and section.keys() & {"aquifer", "water_table"}:
        raise InputError("the aquifer has a section of its own. Write [aquifer], with bottom and water_table under it.")
    return checked_table(section, ("source", *CONDITION_TYPES, "wells", *STORAGE_KEYS), synonyms=SYNONYMS)


def _scheme(section: object, problem: Problem, keeps_degree: bool) -> tuple[Scheme, Settings]:
    keys = checked_table(section, ("name", "degree", *(field.name for field in dataclasses.fields(Settings))))
    name, degree = keys.pop("name", "rt"), keys.pop("degree", None)
    if not keeps_degree and degree not in degrees(name, problem.mesh.cell_type):
        degree = None  # it was written for the scheme that has been replaced
    settings = Settings(**keys)
    return settings.scheme_for(problem, name, degree), settings


def _sampling(section: object, folder: Path) -> dict[str, Any]:
    keys = checked_table(section, (*(field.name for field in dataclasses.fields(Sampling)), "levels"))
    if named_lattice(keys.get("lattice", "default")) is None:
        with located('lattice (a file, unless it is "default", "cbc" or "cbc-theory")'):
            keys["lattice"] = read_lattice(beside(folder, "lattice", keys["lattice"]))
    if isinstance(keys.get("levels"), list):
        keys["levels"] = [beside(folder, "an entry of levels", name) for name in keys["levels"]]
    return keys


def _named(key: str, sections: Mapping[str, Any], make: Callable[[Any], Any]) -> dict[str, Any]:
    """What `make` gives for each entry of a section whose names are the user's."""
    if not isinstance(section := sections[key], dict):
        raise InputError(f"{key} is {section!r}. Write [{key}], and under it name = {{ kind = ... }}.")
    entries = {}
    for name, table in section.items():
        with located(f"{key}.{name}"):
            entries[name] = make(table)
    return entries
