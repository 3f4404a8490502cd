"""The paper's experiment: its four cases, and the rates that it reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from rtqmc.results.result import Result
from rtqmc.results.storage import Document
from rtqmc.results.tables import Table, Tabulated, number

CASES_FOLDER = Path(__file__).with_name("cases")
PAPER_RATES = {
    "affine": {"u": 1.01, "gradient": 1.01, "flux": 1.02},
    "gevrey-affine": {"u": 1.00, "gradient": 1.00, "flux": 0.99},
    "lognormal": {"u": 0.90, "gradient": 0.90, "flux": 0.91},
    "gevrey-lognormal": {"u": 0.98, "gradient": 0.98, "flux": 0.96},
}


@dataclass(frozen=True, repr=False)
class Reproduction(Tabulated, Document):
    """The result of each case."""

    cases: Mapping[str, Result]

    def _tables(self) -> list[Table]:
        rows = [
            (
                "" if index else case,
                name,
                number(estimate.rate, ".2f"),
                number(PAPER_RATES[case].get(name), ".2f"),
                number(estimate.guaranteed_rate, ".2f"),
                number(estimate.error),
                "" if index else number(result.mass_defect),
            )
            for case, result in self.cases.items()
            for index, (name, estimate) in enumerate(result.outputs.items())
        ]
        results = list(self.cases.values())
        solves, resumed, seconds = (
            sum(getattr(r, key) for r in results) for key in ("solves", "resumed_solves", "seconds")
        )
        scheme, cells = results[0].study["scheme"], results[0].study["mesh"]["cells"]
        title = (
            f"{scheme['name']} of degree {scheme['degree']} on {cells:,} cells, "
            f"{results[0].points:,} points × {results[0].shifts} shifts: {solves:,} solves"
            f"{f' ({resumed:,} resumed)' if resumed else ''} in {seconds:.0f} s"
        )
        return [Table(title, ("case", "output", "rate", "paper", "guaranteed", "rms error", "mass defect"), rows)]
