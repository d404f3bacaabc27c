"""Every command's flags. Nothing here imports torch."""

import argparse

from .. import __version__

METHODS = (
    "auto, central, annealed, cutting_plane, randomized, mixed, lp, extragradient, double_oracle, ellipsoid, nested, "
    "brown, grigoriadis_khachiyan, multiplicative_weights, centroid, population"
)
KERNELS = "auto, hmc, nuts, reflective_hmc, hit_and_run, coordinate_hit_and_run, exact, pyro_hmc, pyro_nuts"


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rfp",
        description="Solve zero-sum games with a certified gap, and sample on convex sets.",
        epilog="Exit status: 0 converged, 1 stopped short, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"rfp-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # With no abbreviations, a new flag can never change what an old command line means.
        added = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", allow_abbrev=False)
        added.add_argument("--json", action="store_true", help="print the result as JSON")
        added.add_argument("--seed", type=int, help="make the run repeatable")
        return added

    _solve(command("solve", "solve a game written in a Python file"))
    _matrix(command("matrix", "solve a matrix game"))
    _match(command("match", "find a lottery over assignments that no other assignment beats in a vote"))
    _cover(command("cover", "bound and round a set cover with linear or concave costs"))
    _sample(command("sample", "draw uniform points from a polytope"))
    _compare(command("compare", "compare kernels, devices, dtypes and numbers of chains"))
    return parser


def _solver(parser: argparse.ArgumentParser, eps: float | None, default: str = "%(default)g") -> None:
    parser.add_argument("--eps", type=float, default=eps, help=f"the wanted gap (default {default})")
    parser.add_argument("--method", default="auto", help=METHODS)
    parser.add_argument("--kernel", default="auto", help=KERNELS)
    parser.add_argument("--max-seconds", type=float, metavar="S", help="stop then, with the best answer so far")


def _compile(parser: argparse.ArgumentParser, purpose: str) -> None:
    modes = {"auto": "auto", "true": True, "false": False}
    parser.add_argument(
        "--compile", nargs="?", const=True, default="auto", type=lambda word: modes.get(word.lower(), word),
        metavar="auto|true|false", help=purpose,
    )  # fmt: skip


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE.py[:NAME]", help="a file that defines an rfp.Game, by default `game`")
    _solver(parser, 1e-4)
    parser.add_argument("--pure", action="store_true", help="one x and its worst case, and not a mixture")
    parser.add_argument("--verify", action="store_true", help="only bounds that rest on the payoff's graph alone")
    parser.add_argument(
        "--threshold", type=float, metavar="T", help="stop once the value is known to be above or below T"
    )
    _compile(parser, "run the samplers' steps in C++ (auto: where that pays)")
    parser.add_argument("--max-evaluations", type=int, metavar="N", help="a budget for a costly payoff")
    parser.add_argument("--device", help="cpu or cuda")
    parser.add_argument("--checkpoint", metavar="FILE", help="keep this file up to date, and resume from it")
    parser.add_argument("--output", metavar="FILE", help="save the solution, for rfp.load")
    parser.add_argument("--plot", metavar="FILE", help="draw the bounds and the strategies (PNG, PDF or SVG)")


def _matrix(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table as text or .xlsx; NPY, NPZ, MAT, MatrixMarket or .nfg")
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook; or one of the arrays in an NPZ or MAT file")
    parser.add_argument("--rows", choices=("maximize", "minimize"), default="maximize", help="default: maximize")
    parser.add_argument(
        "--layout",
        choices=("auto", "plain", "labelled", "long", "sized", "pairs"),
        default="auto",
        help="for an ambiguous table: no row labels; labels in the first row and column; (row, column, payoff); "
        "a size line first; or both players' payoffs in each cell",
    )
    _solver(parser, None, "1e-4, or what rounding allows for huge payoffs")


def _match(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a table of rankings, as text or .xlsx; PrefLib; or JSON")
    parser.add_argument("--sheet", metavar="NAME", help="of a workbook")
    parser.add_argument(
        "--person", action="append", default=[], metavar="COLUMN", help="its name, or its number from 1"
    )
    parser.add_argument(
        "--choices", nargs="+", default=[], metavar="COLUMN", help="best first; commas may separate them"
    )
    parser.add_argument(
        "--layout",
        choices=("auto", "choices", "grid", "long"),
        default="auto",
        help="for an ambiguous table: cells that are choices; cells that are ranks; or (person, item, rank)",
    )
    parser.add_argument("--capacity", type=int, default=1, metavar="N", help="places in every item (default 1)")
    parser.add_argument("--capacities", metavar="FILE", help="rows of item,places or of supervisor,places,projects")
    parser.add_argument("--roommates", action="store_true", help="the choices are other people")
    parser.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether a table has one, if in doubt")
    parser.add_argument("--draw", type=int, metavar="SEED", help="draw one assignment from the lottery")
    parser.add_argument("--output", metavar="FILE", help="write CSV: the drawn assignment, or else the chances")
    _solver(parser, 1e-7)


def _cover(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="an OR-Library set cover file")
    parser.add_argument(
        "--cost",
        choices=("linear", "sqrt", "log"),
        default="linear",
        help="applied to the total; log is log(1 + total)",
    )
    _solver(parser, 1e-4)


def _sample(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE.ine", help="a polytope in cdd's format")
    parser.add_argument("--draws", type=int, default=1000, metavar="N", help="for each chain (default %(default)s)")
    parser.add_argument("--chains", type=int, default=64, metavar="N", help="default %(default)s")
    parser.add_argument("--kernel", default="auto", help=KERNELS)
    parser.add_argument("--device", help="cpu or cuda")
    parser.add_argument("--max-seconds", type=float, metavar="S", help="stop then, with the draws so far")
    _compile(parser, "run the steps in C++ (auto: where that pays)")
    parser.add_argument("--output", metavar="FILE", help="a .csv or .npy file; without it, CSV goes to stdout")


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "targets",
        nargs="*",
        default=["dirichlet10"],
        metavar="TARGET",
        help="dirichletN, simplexN, boxN, ballN, birkhoffN, gaussianN, funnelN, schools, logistic, a FILE.ine, or a "
        "FILE.py that defines `space` and `energy`, or a Pyro `model` and its `args`, and optionally `mean` and "
        "`variance` (default dirichlet10)",
    )
    for flag, default in (
        ("--kernels", "hmc,nuts,reflective_hmc,hit_and_run,coordinate_hit_and_run,exact"),
        ("--devices", "cpu,cuda"),
        ("--dtypes", "float64"),
        ("--chains", "64"),
    ):
        parser.add_argument(flag, nargs="+", default=[default], metavar="LIST", help=f"default {default}")
    parser.add_argument("--draws", type=int, default=300, metavar="N", help="for each chain (default %(default)s)")
    parser.add_argument("--repeats", type=int, default=1, metavar="N", help="give the median run, and the range")
    _compile(parser, "auto: compiled where that can be done; true, or the bare flag: both eager and compiled")
    parser.add_argument("--plot", metavar="FILE", help="draw the effective samples a second")
