"""The report: one HTML file that needs nothing else."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Any

from rtqmc.base.files import replacing
from rtqmc.base.frozen import thawed
from rtqmc.base.text import StrPath, printable
from rtqmc.report.sentences import answers_of
from rtqmc.results.adaptation import Adaptation
from rtqmc.results.result import Result, versions
from rtqmc.results.summary import posterior_sentence, posterior_tables
from rtqmc.results.tables import Table, Tabulated, tables_of

if TYPE_CHECKING:
    from rtqmc.report.pictures import Picture

_MOST_LISTED = 50


@dataclass(frozen=True)
class Record:
    """How a result came about: the `study` as it was run, and from the command line also the rest."""

    study: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    repairs: Sequence[str] = ()
    command: str = ""
    study_text: str = ""


def write_report(path: StrPath, outcome: Tabulated, *, title: str = "Report", warnings: Sequence[str] = ()) -> None:
    """Write the page that the commands write as `report.html`.

    Args:
        path: The HTML file.
        outcome: What `estimate`, `compare`, `sensitivity` or `adapt` gave. A loaded result has no mesh, so no maps.
        title: The page's heading.
        warnings: The warnings to list. Python shows them as they arise, so a result does not keep them.

    >>> import pathlib, tempfile, rtqmc
    >>> field = rtqmc.Lognormal(rtqmc.Sine(count=3), quantity="conductivity")
    >>> model = rtqmc.discretize(rtqmc.Problem(rtqmc.builtin_mesh("square"), field, source=1))
    >>> result = rtqmc.estimate(model, {"head": rtqmc.Average("u", unit="m")}, points=16)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(path := pathlib.Path(folder, "report.html"), result, title="The square")
    ...     "m on average" in path.read_text(encoding="utf-8")
    True
    """
    runs = [run.result for run in getattr(outcome, "schemes", {}).values()] or [outcome]
    repairs = outcome.mesh.repairs if isinstance(outcome, Adaptation) else getattr(runs[0], "repairs", ())
    record = Record(getattr(runs[0], "study", {}), [str(w) for w in warnings], repairs)
    write_page(path, title, outcome, _pictures(outcome), record)


def write_page(path: StrPath, title: str, outcome: Tabulated, pictures: Sequence[Picture], record: Record) -> None:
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
        inputs=Table("", ("key", "value"), list(_flattened(thawed(record.study)))),
        record=record,
        versions=outcome.versions if isinstance(outcome, Result) else versions(),
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def notebook_html(outcome: Tabulated) -> str:
    """Its tables and its pictures."""
    return _template("notebook.html").render(tables=tables_of(outcome), pictures=_pictures(outcome))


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


def _flattened(value: Any, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """A row for each section's key, and for each entry of the tables under it."""
    if isinstance(value, list) and value and all(isinstance(entry, dict) and "name" in entry for entry in value):
        value = {entry["name"]: {key: part for key, part in entry.items() if key != "name"} for entry in value}
    is_nested = isinstance(value, dict) and (len(keys) < 2 or any(isinstance(part, dict) for part in value.values()))
    if is_nested:
        for key, part in value.items():
            yield from _flattened(part, (*keys, key))
    elif value is not None and value != {}:
        yield ".".join(keys), _text(value)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_text(part)}" for key, part in value.items() if part is not None)
    if isinstance(value, list) and len(value) > _MOST_LISTED:  # such as the points of a file of heads
        return f"{_text(value[:3])[:-1]}, ... {len(value):,} in all]"
    return json.dumps(value, ensure_ascii=False)
