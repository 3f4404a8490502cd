"""Every command's arguments."""

from argparse import ArgumentParser, BooleanOptionalAction, RawDescriptionHelpFormatter
from typing import Any

from rtqmc import __version__

_EXIT_STATUS = """\
start with:
  rtqmc init && rtqmc run study.toml
  rtqmc init --example well-field && rtqmc run well-field.toml

exit status:
  0 done, 1 workers lost, 2 bad input, 3 tolerance not reached, 130 interrupted"""


def build_parser() -> ArgumentParser:
    """The parser of the `rtqmc` command."""
    parser = ArgumentParser(
        "rtqmc",
        description="Means, variances and error bars for Darcy flow with a random coefficient.",
        epilog=_EXIT_STATUS,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"rtqmc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, job: str) -> ArgumentParser:
        # Abbreviations would break scripts when a flag is added.
        return commands.add_parser(name, help=job, description=f"{job[0].upper()}{job[1:]}.", allow_abbrev=False)

    def study_command(name: str, job: str, samples: bool) -> ArgumentParser:
        subparser = command(name, job)
        if name != "paper":
            subparser.add_argument("study", metavar="STUDY", help="a study file")
        _add_overrides(subparser)
        if name in ("run", "compare", "budget", "adapt", "solve", "sensitivity"):
            subparser.add_argument("--prior", action="store_true", help="ignore the study's observations")
        if samples:
            _add_workers(subparser)
        group = subparser.add_argument_group("output")
        group.add_argument("--out", metavar="DIR", help="the output folder (default: one under results/)")
        group.add_argument("--overwrite", action="store_true", help="start afresh, whatever the folder holds")
        if name in ("run", "compare", "sensitivity", "adapt"):
            group.add_argument("--report", action=BooleanOptionalAction, default=True, help="write report.html")
        _add_json(group)
        return subparser

    init = command("init", "write a commented example study that runs as it is")
    init.add_argument("name", nargs="?", metavar="NAME", help="writes NAME.toml (default: study, or the example's)")
    init.add_argument(
        "--example",
        metavar="EXAMPLE",
        help="one of well-field, valley, pumping-test, dam, four-schemes, random-domain and block",
    )

    mesh = command("mesh", "say what a mesh file holds, and what was repaired")
    mesh.add_argument("file", metavar="FILE", help="a mesh file, or the name of a built-in mesh")
    mesh.add_argument("--refine", type=int, default=0, metavar="N", help="refine it N times first")
    mesh.add_argument("--merge", action=BooleanOptionalAction, help="merge all coincident nodes, or none")
    _add_json(mesh)

    run = study_command("run", "compute means, quantiles, probabilities and their error bars", samples=True)
    run.add_argument("--samples", metavar="FILE.csv", help="write each sample's weight, random inputs and outputs")

    solve = study_command("solve", "solve one sample", samples=False)
    which = solve.add_mutually_exclusive_group().add_argument
    which("--y", metavar="FILE", help="the parameters, one a line (default: all 0, or random with --seed)")
    which("--sample", metavar="WHICH", help="one of a run: its number, highest:OUTPUT, lowest:OUTPUT, or failed")
    which("--best-fit", action="store_true", help="the most probable one, given the study's observations")
    solve.add_argument("--run", metavar="DIR", help="that run's folder (default: the study's own under results/)")

    shares = study_command("sensitivity", "share out each output's variance among the uncertain inputs", samples=True)
    shares.add_argument(
        "--head-error", type=float, metavar="E", help="that of one more head (default: the observed heads' median)"
    )

    compare = study_command("compare", "compare schemes on one mesh and the same points", samples=True)
    compare.add_argument("--schemes", metavar="LIST", help="default: rt,ldg-h,ldg-h:1,edg,conforming")
    compare.add_argument("--refinements", type=int, default=0, metavar="N", help="add orders in h from N refinements")
    compare.add_argument(
        "--exact", action="append", metavar="FIELD=EXPR", help='add errors against u=EXPR, or "flux=EXPR; EXPR"'
    )

    budget = study_command("budget", "split the error into truncation, discretization and cubature", samples=True)
    budget.add_argument("--refinements", type=int, metavar="N", help="uniform refinements to use (default: by cost)")

    adapt = study_command(
        "adapt", "refine the mesh where the outputs' errors arise, until the tolerance is met", samples=True
    )
    adapt.add_argument("--most-cells", type=int, metavar="N", help="stop short of this many (default: 100000)")

    verify = study_command("verify", "check the paper's assumptions numerically", samples=True)
    verify.add_argument("--samples", type=int, default=8, metavar="N", help="random y to check at (default: 8)")
    verify.add_argument("--order", type=int, default=3, metavar="K", help="of the highest derivative (default: 3)")

    _add_lattice(command("lattice", "build a generating vector"))

    paper = study_command("paper", "run the paper's experiment", samples=True)
    cases = "affine, gevrey-affine, lognormal or gevrey-lognormal (default: all)"
    paper.add_argument("cases", nargs="*", metavar="CASE", help=cases)
    return parser


def _add_json(parser: Any) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")


def _add_overrides(parser: ArgumentParser, samples: bool = True) -> None:
    add = parser.add_argument_group("changes to the study").add_argument
    add("--mesh", metavar="FILE", help="a mesh file, or square, flow-cell, interval or cube")
    add("--refine", type=int, metavar="N", help="uniform refinements")
    add("--scheme", metavar="NAME", help="such as rt, ldg-h or conforming")
    add("--degree", type=int, metavar="K", help="the scheme's polynomial degree, from its lowest to 4")
    if samples:
        add("--points", type=int, metavar="N", help="per shift, a power of two; with a tolerance, the most to use")
    add("--shifts", type=int, metavar="R", help="independent random shifts")
    add("--seed", type=int, metavar="S", help="fixes the shifts; for solve, draws a random sample")
    add("--lattice", metavar="FILE", help="a generating vector, or default, cbc or cbc-theory")
    add("--tolerance", type=float, metavar="T", help="the half-width of the 95%% interval to reach")
    add("--relative-tolerance", type=float, metavar="T", help="the same over the mean; either replaces both keys")
    add("--memory", type=float, metavar="GB", help="each worker's memory budget")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="any key, such as sampling.tent=false")


def _add_workers(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("where to compute").add_mutually_exclusive_group()
    group.add_argument("--workers", type=int, metavar="N", help="processes of one thread each (default: all cores)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:PORT")


def _add_lattice(parser: ArgumentParser) -> None:
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--weights",
        choices=("product", "order-2", "pod", "spod"),
        help="product: j^-decay; order-2: 1 up to pairs; pod and spod: j^-decay with factorials",
    )
    source.add_argument("--study", metavar="STUDY", help='the weights of lattice = "cbc" (or "cbc-theory") for a study')
    add("--dimension", type=int, metavar="S", help="the number of components (default: the study's)")
    add("--points", type=int, required=True, metavar="N", help="a power of two")
    add("--embedded-from", type=int, metavar="N0", help="serve every power of two from N0 to N")
    add("--decay", type=float, default=2.0, metavar="D", help="of the weights j^-D (default: 2)")
    add("--order-power", type=float, default=1.0, metavar="P", help="pod, spod: Gamma_l = (l!)^P (default: 1)")
    add("--alpha", type=float, metavar="A", help="use the normal kernel with the weight function exp(-A |y|)")
    add("--out", required=True, metavar="FILE", help="where to write the vector, in the LDData format")
    add("--overwrite", action="store_true", help="replace FILE even if it is not a generating vector")
    _add_json(parser)
    _add_overrides(parser, samples=False)
