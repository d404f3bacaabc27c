"""`rfp compare`."""

import itertools
import re
from argparse import Namespace
from functools import partial
from typing import Any

import torch
from tqdm import tqdm

from samplers.api.comparison import measure, repeated
from samplers.compiled.compiler import check_compile
from samplers.core.errors import UnfitKernelError, check_count
from samplers.core.tensors import as_device
from samplers.geometry.convex_set import check_set
from samplers.kernels import check_kernel
from samplers.reports.targets import FIXED_TARGETS, TARGETS, Target

from ..results.plotting import check_picture, plot_bars
from .sample import read_polytope
from .shared import check_outputs, print_json, print_table, run_file, tell, users_code

DTYPES = {"float32": torch.float32, "float64": torch.float64}
LARGEST = {"birkhoff": 50}  # and 2,000 for the others; a sampler keeps square matrices of the dimension
COLUMNS = {
    "ESS/s": ("ess_per_second", ",.0f"),
    "ESS/evaluation": ("ess_per_evaluation", ".3g"),
    "R-hat": ("r_hat", ".3f"),
    "mean error": ("mean_error", ".1f"),
    "variance error": ("variance_error", ".1f"),
    "warm-up s": ("warmup_seconds", ".2f"),
}
SPREAD = {"least ESS/s": ("least_ess_per_second", ",.0f"), "most ESS/s": ("most_ess_per_second", ",.0f")}
AXES = ("target", "kernel", "device", "dtype", "chains")


def run(options: Namespace) -> int:
    kernels, devices, dtypes, chains, notes = _axes(options)
    check_outputs([options.plot], options.targets)
    if options.plot:
        check_picture(options.plot)
    targets, results, failures = {name: _target(name) for name in options.targets}, [], []
    modes = [False, True] if options.compile is True else [options.compile]
    grid = list(itertools.product(targets, kernels, devices, dtypes, chains, modes))
    for name, kernel, device, dtype, count, mode in tqdm(grid, unit="run", leave=False, disable=None):
        settings = {"kernel": kernel, "device": device, "dtype": DTYPES[dtype], "chains": count, "compile": mode}
        try:
            with users_code(name):
                figures = _measured(targets[name], settings, options)
        except UnfitKernelError as error:
            notes.append(f"{name}: {str(error).partition('. Use')[0]}")
            continue
        except Exception as error:  # the other configurations are still worth having
            failures.append(error)
            notes.append(f"{name}, {kernel}, {device}, {dtype}, {count} chains failed: {error}")
            continue
        if figures["compiled"] or mode is not True:  # or else it would be the eager row again
            results.append(dict(zip(AXES, (name, kernel, device, dtype, count))) | figures)
        if figures["ran_as"] != kernel:
            notes.append(f"{name}: {kernel} ran as {figures['ran_as']}")
        notes += [f"{name}, {kernel}: {warning}" for warning in figures["warnings"]]
    if not results:
        raise failures[0] if failures else ValueError(f"nothing could run: {'; '.join(dict.fromkeys(notes))}")
    _report(results, list(dict.fromkeys(notes)), options)
    return 0


def _measured(target: Target, settings: dict[str, Any], options: Namespace) -> dict[str, Any]:
    seeds = [None if options.seed is None else options.seed + repeat for repeat in range(options.repeats)]
    return repeated([measure(target, **settings, draws=options.draws, seed=seed, progress=False) for seed in seeds])


def _report(results: list[dict[str, Any]], notes: list[str], options: Namespace) -> None:
    axes, columns = (
        [*AXES, "compiled"] if options.compile else [*AXES],
        COLUMNS | (SPREAD if options.repeats > 1 else {}),
    )
    if options.json:
        print_json(
            {"cuda": torch.cuda.is_available(), "threads": torch.get_num_threads(), "results": results, "notes": notes}
        )
    else:
        print_table(
            [[*axes, *columns], *([str(row[axis]) for axis in axes] + _figures(row, columns) for row in results)]
        )
        print(
            "\nEach figure is for the worst coordinate. Errors are in Monte Carlo standard errors; past 4 is suspect."
        )
    tell(notes)
    if options.plot:
        words = [_words(row) for row in results]
        shared = [word for word in words[0] if word != results[0]["kernel"] and all(word in own for own in words)]
        bars = {
            ", ".join(word for word in own if word not in shared): row["ess_per_second"]
            for own, row in zip(words, results)
        }
        plot_bars(bars, "effective samples a second, worst coordinate", options.plot, ", ".join(shared))


def _words(row: dict[str, Any]) -> list[str]:
    """What names a run in the plot: in its title where all share the word, and otherwise beside its bar."""
    steps = "compiled" if row["compiled"] else "eager"
    return [row["target"], row["kernel"], row["device"], row["dtype"], f"{row['chains']} chains", steps]


def _axes(options: Namespace) -> tuple[list[str], list[str], list[str], list[int], list[str]]:
    kernels, devices, dtypes, chains = (
        list(dict.fromkeys(",".join(getattr(options, name)).replace(",", " ").split()))
        for name in ("kernels", "devices", "dtypes", "chains")
    )
    check_count("--draws", options.draws, 4)
    check_count("--repeats", options.repeats)
    check_compile(options.compile)
    for kernel in kernels:
        check_kernel(kernel)
    for dtype in set(dtypes) - set(DTYPES):
        raise ValueError(f"unknown dtype {dtype!r}; choose from {', '.join(DTYPES)}")
    counts = [check_count("--chains", int(count) if count.isdecimal() else count) for count in chains]
    present = [device for device in devices if torch.cuda.is_available() or not device.startswith("cuda")]
    notes = [] if present == devices else ["there is no CUDA device here, so CUDA was not measured"]
    return kernels, [str(as_device(device)) for device in present], dtypes, counts, notes


def _target(name: str) -> Target:
    if name.lower().endswith(".ine"):
        return Target(read_polytope(name))
    if name.lower().endswith(".py"):
        names = run_file(name)
        if "space" not in names and callable(names.get("model")):
            model = partial(names["model"], *names.get("args", ()), **names.get("kwargs", {}))
            return Target(None, None, names.get("mean"), names.get("variance"), model)
        space = check_set(f"`space` in {name}", names.get("space"))
        return Target(space, *(names.get(part) for part in ("energy", "mean", "variance")))
    if name in FIXED_TARGETS:
        return FIXED_TARGETS[name]()
    match = re.fullmatch(r"([a-z]+)([0-9]{0,9})", name)
    if not match or match[1] not in TARGETS:
        known = ", ".join([*(f"{each}N" for each in TARGETS), *FIXED_TARGETS])
        raise ValueError(f"unknown target {name!r}; choose from {known}, or give a .ine or .py file")
    size, most = int(match[2] or 10), LARGEST.get(match[1], 2000)
    if not 2 <= size <= most:
        raise ValueError(f"the size of {match[1]} must be from 2 to {most}, not {size}")
    return TARGETS[match[1]](size)


def _figures(row: dict[str, Any], columns: dict[str, tuple[str, str]]) -> list[str]:
    return ["" if row[name] is None else format(row[name], style) for name, style in columns.values()]
