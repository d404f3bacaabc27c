"""A solution as text, and as a notebook's table."""

import html
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from samplers.core.tensors import show

from .bounds import BROKEN, WITHIN_RADIUS, Certificate, caveat, with_error
from .status import REMEDIES
from .strategy import Strategy

SHOWN_POINTS = 5
LABEL_WIDTH = 7
DESIGN_METHODS = ("exchange", "local")
DESIGN_CAVEAT = "empirical: the upper end is the worst case that a search found; the lower end is only an estimate"


def holds_cases(solution: Any) -> bool:
    """Whether y's points are the worst cases of one x, and their weights mean nothing."""
    return solution.method in DESIGN_METHODS


def as_text(solution: Any) -> str:
    rows = (label.ljust(LABEL_WIDTH) + text.replace("\n", "\n" + " " * LABEL_WIDTH) for label, text in _rows(solution))
    return "\n".join([_headline(solution), *rows])


def as_html(solution: Any) -> str:
    style = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
    rows = (f"<tr><th {style}>{label}</th><td {style}>{html.escape(text)}</td></tr>" for label, text in _rows(solution))
    return f'<table><tr><th colspan="2" {style}>{html.escape(_headline(solution))}</th></tr>{"".join(rows)}</table>'


def _headline(solution: Any) -> str:
    rounds = len(solution.history)
    broken = "".join(f"{note}\n" for note in solution.notes if note.startswith(BROKEN))
    return (
        f"{broken}{solution.status} by {solution.method}: {rounds} round{'' if rounds == 1 else 's'}, "
        f"{solution.evaluations:,} evaluations, {solution.seconds:.2f} s"
    )


def _rows(solution: Any) -> Iterator[tuple[str, str]]:
    radii = [note.removeprefix(WITHIN_RADIUS).split()[0] for note in solution.notes if note.startswith(WITHIN_RADIUS)]
    scope = f"only within a radius of {radii[0]}; " if radii else ""
    is_estimate = holds_cases(solution) and solution.certificate == Certificate.EMPIRICAL
    meaning = DESIGN_CAVEAT if is_estimate else caveat(solution.certificate, solution.verified)
    yield "value", f"{solution.value:.10g}  in [{solution.lower:.10g}, {solution.upper:.10g}]"
    yield "gap", f"{with_error(solution.gap, solution.standard_error)}  ({scope}{meaning})"
    yield "x", _described(solution.x_strategy, are_cases=False)
    yield "y", _described(solution.y_strategy, holds_cases(solution))
    yield from (("note", note) for note in solution.notes if not note.startswith(BROKEN))
    if solution.status in REMEDIES:
        yield "next", REMEDIES[solution.status]


def _described(strategy: Strategy, are_cases: bool) -> str:
    count = len(strategy.weights)
    if count == 1:
        return _point(strategy.points[0])
    if are_cases:
        lines = [f"{count} worst cases, within eps of each other", *map(_point, strategy.points[:SHOWN_POINTS])]
    else:
        heaviest = strategy.weights.argsort(descending=True)[:SHOWN_POINTS]
        weighted = (f"{float(strategy.weights[at]):.4f} at {_point(strategy.points[at])}" for at in heaviest)
        lines = [f"a mixture of {count} points", *weighted]
    return "\n".join([*lines, "…"] if count > SHOWN_POINTS else lines)


def _point(point: Tensor) -> str:
    # What is only rounding beside the largest coordinate would put them all in scientific notation.
    return show(torch.where(point.abs() > 1e-12 * point.abs().max(), point, 0))
