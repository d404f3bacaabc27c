"""Timing, memory, and writing a table into the docs."""

import math
import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import rfp_torch as rfp

ROOT = Path(__file__).resolve().parents[1]
SEEDS = range(3)


def timed(function, *args, **options):
    started = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - started, result


def time_to(known, eps, limit, **options):
    """Seconds until `solve` returns a pair whose independently computed gap is within eps; infinite if it does not."""
    seconds, solution = timed(rfp.solve, known.game, eps=eps, max_seconds=limit, **options)
    x, y = (strategy.weights @ strategy.points for strategy in (solution.x_strategy, solution.y_strategy))
    return seconds if known.gap(x, y) <= eps + 1e-9 else math.inf


def median(function):
    return statistics.median(map(function, SEEDS))


def _measured(function, args):
    def kilobytes(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    rfp.solve(lambda x, y: x @ y, rfp.Simplex(2), rfp.Simplex(2), method="annealed")  # loads the code
    before = kilobytes("VmRSS")
    return *timed(function, *args), kilobytes("VmHWM") / 1024, (kilobytes("VmHWM") - before) / 1024


def in_a_new_process(function, *args):
    """Seconds, the result, the peak memory in MB, and how much of that came after the imports. Linux only."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, args).result()


def figure(number):
    return (
        "–"
        if number == math.inf
        else f"{number:,.0f}"
        if number >= 100
        else f"{number:.2g}"
        if number < 10
        else f"{number:.0f}"
    )


def publish(name, header, rows):
    """Print a table as its rows come, and put it between <!-- name --> and <!-- end --> in the docs."""
    lines = []
    for row in (header, ["---"] * len(header)), rows:
        for cells in row:
            lines.append(f"| {' | '.join(cell if isinstance(cell, str) else figure(cell) for cell in cells)} |")
            print(lines[-1], flush=True)
    block = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in (ROOT / "docs").glob("*.md"):
        text = page.read_text(encoding="utf-8")
        if block.search(text):
            page.write_text(block.sub(lambda _: "\n".join(["", *lines, "", ""]), text, count=1), encoding="utf-8")
