"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Any

from rtqmc.base.files import replacing
from rtqmc.base.text import StrPath, printable
from rtqmc.report.inputs import borehole_table, input_tables
from rtqmc.report.sentences import answers_of
from rtqmc.report.units import unit_of_key
from rtqmc.results.adaptation import Adaptation
from rtqmc.results.result import Result, versions
from rtqmc.results.site import Site
from rtqmc.results.summary import posterior_sentence, posterior_tables
from rtqmc.results.tables import Tabulated, tables_of
from rtqmc.study.units import checked_units

if TYPE_CHECKING:
    from rtqmc.report.pictures import Picture


@dataclass(frozen=True)
class Record:
    """How a result came about: the `study` as it was run, and from the command line also the rest."""

    study: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    repairs: Sequence[str] = ()
    command: str = ""
    study_text: str = ""


def with_units(outcome: Tabulated, units: Mapping[str, str]) -> tuple[Tabulated, Site]:
    """The outcome and its site, with these labels of units and that of any coordinate system."""
    site = getattr(_first_run(outcome), "site", None) or Site(None)
    site = replace(site, units=checked_units(units, site.mesh))
    holder: Any = outcome
    return replace(holder, site=site) if getattr(outcome, "site", None) else outcome, site


def _first_run(outcome: Tabulated) -> Any:
    return next((run.result for run in getattr(outcome, "schemes", {}).values()), outcome)


def write_report(
    path: StrPath,
    outcome: Tabulated,
    *,
    title: str = "Report",
    warnings: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
) -> None:
    """Write the page that the commands write as `report.html`.

    Args:
        path: The HTML file.
        outcome: What `estimate`, `compare`, `sensitivity` or `adapt` gave. A loaded result has no mesh, so no maps.
        title: The page's heading.
        warnings: The warnings to list. Python shows them as they arise, so a result does not keep them.
        units: Labels for the inputs and the maps, such as `{"length": "m", "time": "d"}` or a study's `units`.

    >>> import pathlib, tempfile, rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="conductivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> result = rtqmc.estimate(model, {"head": rtqmc.Average("u", unit="m")}, points=16)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(path := pathlib.Path(folder, "report.html"), result, title="The square")
    ...     "m on average" in path.read_text(encoding="utf-8")
    True
    """
    outcome, site = with_units(outcome, {} if units is None else units)
    run = _first_run(outcome)
    repairs = outcome.mesh.repairs if isinstance(outcome, Adaptation) else getattr(run, "repairs", ())
    record = Record(getattr(run, "study", {}), [str(w) for w in warnings], repairs)
    write_page(path, title, outcome, site, _pictures(outcome), record)


def write_page(
    path: StrPath, title: str, outcome: Tabulated, site: Site, pictures: Sequence[Picture], record: Record
) -> None:
    """The report, with pictures that are drawn already."""
    answers, tables = list(answers_of(outcome)), tables_of(outcome)
    balances = [table for table in tables if table.title.startswith("Water balance")]
    conditioning, observed, has_fit = "", [], False
    if isinstance(outcome, Result) and outcome.posterior is not None:
        conditioning, has_fit = posterior_sentence(outcome.posterior), bool(outcome.posterior.fit)
        observed = posterior_tables(outcome.posterior, outcome.study, outcome.outputs, outcome.solves)
    page = _template("report.html").render(
        title=title,
        today=date.today(),
        answers=answers,
        pictures=pictures,
        balances=balances,
        conditioning=conditioning,
        has_fit=has_fit,
        observed=observed,
        tables=[table for table in tables if table not in (*balances, *observed)],
        inputs=input_tables(record.study, site),
        units=site.units,
        flow_unit=unit_of_key(site, None, ("problem", "wells", "", "pumping")),
        boreholes=borehole_table(outcome, site) if isinstance(outcome, Result) else None,
        record=record,
        versions=outcome.versions if isinstance(outcome, Result) else versions(),
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def notebook_html(outcome: Tabulated) -> str:
    """Its tables and its pictures."""
    return _template("notebook.html").render(tables=tables_of(outcome), pictures=_pictures(with_units(outcome, {})[0]))


def _pictures(outcome: Tabulated) -> list[Picture]:
    from rtqmc.report.figure import each_warning_once
    from rtqmc.report.pictures import pictures_of

    with each_warning_once():
        return list(pictures_of(outcome))


def _template(name: str) -> Any:
    import jinja2

    loader = jinja2.PackageLoader("rtqmc.report")
    options: dict[str, Any] = {"undefined": jinja2.StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    environment = jinja2.Environment(loader=loader, autoescape=True, **options)
    environment.filters["printable"] = printable
    return environment.get_template(name)
