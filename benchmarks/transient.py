"""A sample in time: against a steady one, and against MODFLOW 6 at the same accuracy.

    python benchmarks/transient.py cost|steps|memory
    python benchmarks/transient.py modflow MF6

One well pumps from a confined square with fixed heads around it. An error is that from time alone: the largest in the
drawdowns at two points, over each one's largest drawdown, against the same program with far finer time.
"""

import argparse
import tempfile
import time
import tracemalloc
from pathlib import Path

import modflow
import numpy as np
from common import best_seconds, print_heading, print_row

import rtqmc

SIDE, TRANSMISSIVITY, STORAGE, PUMPING = 2000.0, 100.0, 1e-3, 500.0  # metres and days
THREE_DECADES, DAYS = np.geomspace(0.01, 10, 30), np.arange(3651.0)
POINTS = [[1090, 1000], [1000, 1310]]
FIELDS = {
    "50 modes": rtqmc.Matern(variance=1.0, length=400.0, smoothness=1.5, count=50),
    "untruncated": rtqmc.Matern(variance=1.0, length=400.0, smoothness=1.5),
}
FALL, LOSS = {"fall": rtqmc.Drawdown(POINTS)}, {"loss": rtqmc.Outflow("xmin", due_to="W")}


def site(cells, modes, times=None, tolerance=1e-3, pumping=PUMPING, cell="triangle", **others):
    mesh = rtqmc.box_mesh([[0, 0], [SIDE, SIDE]], [cells, cells], cell)
    if times is not None:
        others = {"storage": STORAGE, "time": {"times": times, "initial": 0.0, "tolerance": tolerance}} | others
    field = rtqmc.Lognormal(modes, quantity="conductivity", base=TRANSMISSIVITY)
    wells = {"W": {"at": [1001, 1002], "pumping": pumping}}
    return rtqmc.discretize(rtqmc.Problem(mesh, field, dirichlet=0.0, wells=wells, **others), "rt-h")


def samples(model, count):
    return np.random.default_rng(0).standard_normal((count, model.dimension))


def error_of(values, exact):
    """Of arrays (samples, times, ...)."""
    return float((np.abs(values - exact).max(axis=1) / np.abs(exact).max(axis=1)).max())


def cost(given):
    daily = rtqmc.Schedule(DAYS[:-1], np.random.default_rng(0).uniform(0, 2 * PUMPING, len(DAYS) - 1))
    cases = {
        "30 times": ({"times": THREE_DECADES}, FALL),
        "30 times, tolerance 0.03": ({"times": THREE_DECADES, "tolerance": 0.03}, FALL),
        "30 times, an outflow": ({"times": THREE_DECADES}, LOSS),
        "daily rates, 120 times": ({"times": DAYS[30::30][:120], "pumping": daily}, FALL),
        "daily rates, 3,650 times": ({"times": DAYS[1:], "pumping": daily}, FALL),
    }
    print_heading("Triangles", "Field", "Case", "Error", "ms", "Over a steady sample")
    for cells, name in [(32, "50 modes"), (32, "untruncated"), (100, "untruncated")][: given.sites]:
        models = [site(cells, FIELDS[name], **keys) for keys, _ in cases.values()]
        studies = [(model, outputs) for model, (_, outputs) in zip(models, cases.values(), strict=True)]
        steady, *seconds = best_seconds([(site(cells, FIELDS[name]), FALL), *studies], given.rounds)
        print_row(f"{2 * cells**2:,}", name, "steady", "", f"{1e3 * steady:.2f}", 1)
        for (case, (keys, outputs)), model, own in zip(cases.items(), models, seconds, strict=True):
            exact, (output,) = site(cells, FIELDS[name], **keys | {"tolerance": 1e-7}), outputs.values()
            error = error_of(*(output(each.solve(samples(each, 2))) for each in (model, exact)))
            print_row("", "", case, f"{error:.0e}", f"{1e3 * own:.2f}", f"{own / steady:.1f}")


def unconfined(years, **keys):
    """The same square with a water table, and a well that pumps each summer."""
    pumping = rtqmc.Schedule(np.arange(2 * years) * 182.5, [PUMPING, 0.0] * years)
    aquifer = {"bottom": -20.0, "water_table": True}
    times = np.arange(1, 4 * years + 1) * 91.25
    return site(
        32, FIELDS["50 modes"], times, pumping=pumping, aquifer=aquifer, storage=None, specific_yield=0.2, **keys
    )


def steps(given):
    outputs = {"head": rtqmc.Point("u", POINTS)}
    steady = site(32, FIELDS["50 modes"], aquifer={"bottom": -20.0, "water_table": True})
    exact = outputs["head"](unconfined(1, tolerance=1e-5).solve())
    print_heading("Tolerance", "Solves", "Estimated error", "Error", "ms", "Over a steady sample")
    for tolerance in (1e-2, 1e-3):
        solution = (model := unconfined(1, tolerance=tolerance)).solve()
        error, (first, own) = (
            error_of(outputs["head"](solution)[None], exact[None]),
            best_seconds([(steady, outputs), (model, outputs)], 1),
        )
        solution = model.solve()
        print_row(
            tolerance,
            solution.iterations,
            f"{solution.time_error:.0e}",
            f"{error:.0e}",
            f"{1e3 * own:.0f}",
            f"{own / first:.0f}",
        )


def memory(given):
    print_heading("Years", "Solves", "Peak for 8 samples, MB")
    for years in (1, 4):
        model = unconfined(years)
        rtqmc.Point("u", POINTS, times=[1.0])(model.solve(y := samples(model, 8)))
        tracemalloc.start()
        rtqmc.Point("u", POINTS)(solution := model.solve(y))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print_row(years, solution.iterations.max() // 2, f"{peak / 1e6:.1f}")


class Modflow:
    """The site on the same squares, with a period for each time. The first has more steps, since it starts at 0."""

    def __init__(self, program, folder, cells, steps, closure):
        self.program, self.folder, self.cells, width = program, folder, cells, SIDE / cells
        self.well, *self.points = (
            int((SIDE - y) // width) * cells + int(x // width) for x, y in [[1001, 1002], *POINTS]
        )
        sides = [(i, j) for i in range(cells) for j in (0, cells - 1)]
        sides += [pair[::-1] for pair in sides]
        grid = (
            f"{key}\nCONSTANT {value}" for key, value in {"DELR": width, "DELC": width, "TOP": 1, "BOTM": 0}.items()
        )
        packages = {
            "dis": {
                "OPTIONS": "NOGRB",
                "DIMENSIONS": f"NLAY 1\nNROW {cells}\nNCOL {cells}",
                "GRIDDATA": "\n".join(grid),
            },
            "ic": {"GRIDDATA": "STRT\nCONSTANT 0"},
            "npf": {"GRIDDATA": "ICELLTYPE\nCONSTANT 0\n" + modflow.array(folder, "K", np.ones((cells, cells)))},
            "sto": {"GRIDDATA": f"ICONVERT\nCONSTANT 0\nSS\nCONSTANT {STORAGE}", "PERIOD 1": "TRANSIENT"},
            "ghb": {
                "DIMENSIONS": f"MAXBOUND {len(sides)}",
                "PERIOD 1": "\n".join(f"1 {i + 1} {j + 1} 0 {2 * TRANSMISSIVITY}" for i, j in sides),
            },
            "wel": {
                "DIMENSIONS": "MAXBOUND 1",
                "PERIOD 1": f"1 {self.well // cells + 1} {self.well % cells + 1} {-PUMPING}",
            },
            "oc": {"OPTIONS": "HEAD FILEOUT heads", "PERIOD 1": "SAVE HEAD LAST"},
        }
        periods = [(THREE_DECADES[0], 2 * steps, 1), *((length, steps, 1) for length in np.diff(THREE_DECADES))]
        modflow.write_model(folder, packages, "", periods, closure, "CG")

    def solve(self, k):
        modflow.array(self.folder, "K", k)
        return -modflow.heads_of(self.program, self.folder, self.cells**2)[:, self.points]


def against_modflow(given):
    """MODFLOW gets the same fields for free, and the fewest steps and the loosest closure that reach 1e-3."""
    print_heading("Squares", "rtqmc: error", "ms", "MODFLOW: steps", "closure", "error", "ms", "Ratio")
    for cells in (45, 141)[: given.sites]:
        model, steady = (site(cells, FIELDS["untruncated"], t, cell="quadrilateral") for t in (THREE_DECADES, None))
        exact, y = site(cells, FIELDS["untruncated"], THREE_DECADES, 1e-7, cell="quadrilateral"), samples(model, 2)
        ours = error_of(*(FALL["fall"](each.solve(y)) for each in (model, exact)))
        order = np.lexsort([model.mesh.centres[0].round(3), -model.mesh.centres[1].round(3)])
        fields = rtqmc.Field("conductivity")(steady.solve(y))[:, order].reshape(-1, cells, cells)
        with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:

            def run(steps, closure, cells=cells, fields=fields, folder=folder):
                program, began = Modflow(given.program, folder, cells, steps, closure), time.perf_counter()
                return np.array([program.solve(k) for k in fields]), (time.perf_counter() - began) / len(fields)

            limit = 2 * run(16, 1e-8)[0] - run(8, 1e-8)[0]  # its error is of first order
            count = int(np.ceil(1.02 * 8 * error_of(run(8, 1e-8)[0], limit) / 1e-3))
            closure = next(each for each in 10.0 ** -np.arange(1, 9) if error_of(run(count, each)[0], limit) <= 1e-3)
            heads, theirs = min((run(count, closure) for _ in range(2)), key=lambda pair: pair[1])
        (own,) = best_seconds([(model, FALL)], given.rounds)
        figures = (
            f"{ours:.0e}",
            f"{1e3 * own:.1f}",
            31 * count,
            closure,
            f"{error_of(heads, limit):.0e}",
            f"{1e3 * theirs:.0f}",
        )
        print_row(f"{cells**2:,}", *figures, f"{theirs / own:.0f}")


if __name__ == "__main__":
    tables = {"cost": cost, "steps": steps, "memory": memory, "modflow": against_modflow}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("program", nargs="?", type=lambda path: Path(path).resolve(strict=True))
    parser.add_argument("--sites", type=int, default=3)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    tables[given.table](given)
