"""Freyberg's valley (1988) against MODFLOW 6: the heads, and the time of a sample with a random conductivity.

    python benchmarks/freyberg.py FOLDER MF6 [--only heads|times] [--cuts N ...] [--scheme NAME] [--variance V]

FOLDER holds the model's MODFLOW 6 files, as in `examples/data/mf6-freyberg` of FloPy, and MF6 is the program.
Each cell of 250 m is cut into N by N, and its river, well or fixed head covers all of those.
"""

import argparse
import re
import tempfile
import time
import warnings
from pathlib import Path

import modflow
import numpy as np
from common import best_seconds, print_heading, print_row

import rtqmc

ROWS, COLUMNS, WIDTH, TOP, RECHARGE = 40, 20, 250.0, 35.0, 1.6e-9  # metres and seconds
SOLVERS = {  # options of the model and of the wells, and the linear method; the fastest that always converges counts
    "Picard": ("", "", "CG"),
    "Newton": ("NEWTON UNDER_RELAXATION", "AUTO_FLOW_REDUCE 0.01", "BICGSTAB"),
}


def read_site(folder):
    """Maps of the cells, the top row first, with NaN where a cell has no such thing."""

    def words(package, after):
        return re.split(after, (folder / f"freyberg.{package}").read_text())[1].split()

    def array(package, name):
        return np.array(words(package, rf"\b{name}\s+INTERNAL.*")[: ROWS * COLUMNS], dtype=float).reshape(ROWS, COLUMNS)

    site = {"bottom": array("dis", "BOTM"), "k": array("npf", "K")}
    site = {name: np.where(array("dis", "IDOMAIN") > 0, values, np.nan) for name, values in site.items()}
    for package, names in {"chd": ["fixed"], "riv": ["stage", "conductance", "bed"], "wel": ["rate"]}.items():
        rows = np.array(words(package, "(?:BEGIN|END) PERIOD.*"), dtype=float).reshape(-1, 3 + len(names))
        for name, values in zip(names, rows.T[3:], strict=True):
            site[name] = np.full((ROWS, COLUMNS), np.nan)
            site[name][tuple(rows.T[1:3].astype(int) - 1)] = values
    return site


def cut(values, cuts):
    return values.repeat(cuts, axis=0).repeat(cuts, axis=1)


def free_cells(site, cuts):
    return cut(np.isfinite(site["k"]) & np.isnan(site["fixed"]), cuts)


def model_of(site, cuts, scheme, variance=0.0):
    """Its cells are the `free_cells`, in reading order. Those of fixed head become the boundary beside them."""
    is_free, step = free_cells(site, cuts), WIDTH / cuts
    row, column = np.nonzero(is_free)
    y, x = step * np.mgrid[ROWS * cuts : -1 : -1, : COLUMNS * cuts + 1]
    corners = [(row + down) * x.shape[1] + column + right for down, right in ((1, 0), (1, 1), (0, 1), (0, 0))]
    rates = {f"W{n}": rate for n, rate in enumerate(site["rate"][np.isfinite(site["rate"])])}
    regions = {name: cut(site["rate"], cuts) == rate for name, rate in rates.items()}
    regions["river"] = cut(np.isfinite(site["stage"]), cuts)
    regions = {name: np.flatnonzero(inside[is_free]) for name, inside in regions.items()}
    mesh = rtqmc.Mesh.from_arrays([x.ravel(), y.ravel()], corners, regions=regions)
    west, east = WIDTH * np.flatnonzero(np.isfinite(site["fixed"][-1]))[[0, -1]]  # they fill the last row
    mesh = mesh.with_boundaries({"south": f"y == {WIDTH} and {west} < x < {east + WIDTH}"})

    def raster(name, scale=1.0):
        return rtqmc.Raster.from_array(site[name], [0, 0], WIDTH, scale)

    modes = rtqmc.Matern(variance=variance, length=1500.0, smoothness=1.5, count=100) if variance else None
    river = {"conductance": raster("conductance", WIDTH**-2), "head": raster("stage"), "bottom": raster("bed")}
    problem = rtqmc.Problem(
        mesh,
        rtqmc.Lognormal(modes, quantity="conductivity", base=raster("k")),
        aquifer={"top": TOP, "bottom": raster("bottom"), "water_table": True},
        source=RECHARGE,
        dirichlet={"south": rtqmc.Raster.from_array(site["fixed"][[-1, -1]], [0, 0], WIDTH)},
        leakage={"river": river},
        wells={name: {"region": name, "pumping": -rate} for name, rate in rates.items()},
    )
    return rtqmc.discretize(problem, scheme)


class Modflow:
    """The site's files in a `folder`. A solve writes only the conductivities, and saves only the heads."""

    def __init__(self, program, folder, site, cuts, solver, start=TOP, closure=1e-7):
        self.program, self.folder, self.is_free = program, Path(folder), free_cells(site, cuts)
        self.k, maps = np.nan_to_num(cut(site["k"], cuts)), {name: cut(each, cuts) for name, each in site.items()}
        maps["conductance"], maps["rate"] = maps["conductance"] / cuts**2, maps["rate"] / cuts**2
        heads = np.full(self.k.shape, TOP)
        heads[self.is_free] = start

        def listed(*names):
            places = np.argwhere(np.isfinite(maps[names[0]]))
            rows = [f"1 {i + 1} {j + 1} " + " ".join(str(maps[name][i, j]) for name in names) for i, j in places]
            return {"DIMENSIONS": f"MAXBOUND {len(rows)}", "PERIOD 1": "\n".join(rows)}

        options, of_wells, method = SOLVERS[solver]
        grid = [
            f"{key}\nCONSTANT {value}" for key, value in (("DELR", WIDTH / cuts), ("DELC", WIDTH / cuts), ("TOP", TOP))
        ]
        grid += [self.array("BOTM", np.nan_to_num(maps["bottom"])), self.array("IDOMAIN", (self.k > 0).astype("<i4"))]
        packages = {
            "dis": {
                "OPTIONS": "NOGRB",
                "DIMENSIONS": f"NLAY 1\nNROW {ROWS * cuts}\nNCOL {COLUMNS * cuts}",
                "GRIDDATA": "\n".join(grid),
            },
            "ic": {"GRIDDATA": self.array("STRT", heads)},
            "npf": {"GRIDDATA": "ICELLTYPE\nCONSTANT 1\n" + self.array("K", self.k)},
            "chd": listed("fixed"),
            "riv": listed("stage", "conductance", "bed"),
            "wel": {"OPTIONS": of_wells} | listed("rate"),
            "rch": {"OPTIONS": "READASARRAYS", "PERIOD 1": f"RECHARGE\nCONSTANT {RECHARGE}"},
            "oc": {"OPTIONS": "HEAD FILEOUT heads", "PERIOD 1": "SAVE HEAD LAST"},
        }
        modflow.write_model(folder, packages, options, [(1, 1, 1)], closure, method)

    def array(self, name, values):
        return modflow.array(self.folder, name, values)

    def solve(self, k=None):
        """The heads in the free cells, for their conductivities. NaN if it fails, or turns a dry cell off."""
        if k is not None:
            self.k[self.is_free] = k
            self.array("K", self.k)
        if (heads := modflow.heads_of(self.program, self.folder, self.k.size)) is None:
            return np.full(self.is_free.sum(), np.nan)
        heads = heads[0, self.is_free.ravel()]
        return np.where(heads > -1e29, heads, np.nan)


def modflow_heads(program, site, cuts):
    with tempfile.TemporaryDirectory() as folder:
        return Modflow(program, folder, site, cuts, "Picard").solve()


def rms(values):
    return np.sqrt(np.mean(values**2))


def compare_heads(given, site):
    """Cell by cell on one grid, and by their means over the cells of 250 m against MODFLOW's finest."""

    def by_large_cell(heads, cuts):
        whole = np.zeros((ROWS * cuts, COLUMNS * cuts))
        whole[free_cells(site, cuts)] = heads
        return whole.reshape(ROWS, cuts, COLUMNS, cuts).mean(axis=(1, 3))[free_cells(site, 1)]

    finest = by_large_cell(modflow_heads(given.program, site, 25), 25)
    print_heading("Cut", "Cells", "Difference, rms", "Largest", "rtqmc from the finest, rms", "MODFLOW from it")
    for cuts in given.cuts:
        ours, theirs = model_of(site, cuts, given.scheme).solve().u, modflow_heads(given.program, site, cuts)
        errors = (rms(by_large_cell(heads, cuts) - finest) for heads in (ours, theirs))
        figures = rms(ours - theirs), np.abs(ours - theirs).max(), *errors
        print_row(f"{cuts} × {cuts}", f"{len(ours):,}", *(f"{each:.3f} m" for each in figures))


def compare_times(given, site):
    """MODFLOW gets the same fields for free, starts from its heads for the median, and stops at changes of 0.1 mm."""
    headings = (f"MODFLOW by {solver}, ms (failures)" for solver in SOLVERS)
    print_heading("Cells", "rtqmc, ms", *headings, "Ratio", "Difference, rms")
    for cuts in given.cuts:
        model, start = model_of(site, cuts, given.scheme, given.variance), modflow_heads(given.program, site, cuts)
        solutions = model.solve(np.random.default_rng(0).standard_normal((given.samples, model.dimension)))
        fields, ours, theirs, heads = rtqmc.Field("conductivity")(solutions), np.inf, dict.fromkeys(SOLVERS, np.inf), {}
        for _ in range(given.rounds):
            ours = min(ours, *best_seconds([(model, {"head": rtqmc.Field("u", variance=True)})], rounds=1))
            for solver in SOLVERS:
                with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as folder:
                    peer = Modflow(given.program, folder, site, cuts, solver, start, closure=1e-4)
                    began = time.perf_counter()
                    heads[solver] = np.array([peer.solve(k) for k in fields])
                    theirs[solver] = min(theirs[solver], (time.perf_counter() - began) / len(fields))
        failures = {solver: np.isnan(each).any(axis=1).sum() for solver, each in heads.items()}
        best = min(SOLVERS, key=lambda solver: (failures[solver], theirs[solver]))
        times = (f"{1e3 * theirs[solver]:.1f} ({failures[solver]})" for solver in SOLVERS)
        difference = f"{rms(heads[best] - solutions.u):.3f} m"
        print_row(f"{len(start):,}", f"{1e3 * ours:.2f}", *times, f"{theirs[best] / ours:.1f}", difference)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("program", type=lambda path: Path(path).resolve(strict=True))
    parser.add_argument("--only", choices=["heads", "times"])
    parser.add_argument("--cuts", nargs="+", type=int, default=[1, 5])
    parser.add_argument("--scheme", default="rt")
    parser.add_argument("--variance", type=float, default=0.25)
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "leakage.river: every cell")  # the table of heads measures that error
    for name, compare in (("heads", compare_heads), ("times", compare_times)):
        if given.only in (None, name):
            compare(given, read_site(given.folder))
