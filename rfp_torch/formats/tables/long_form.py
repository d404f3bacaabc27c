"""Long form: a row, a column and a payoff on each line."""

import re

import numpy as np

from ..text.cells import Cells, Row
from ..text.decoder import Text, key, quoted
from ..text.numbers import decimal_mark, is_number, numbers
from .table import Table

LONG_HEADER = re.compile(
    r"(?:rows?|i)(?:[ _]\w+)?,(?:col|cols|columns?|j)(?:[ _]\w+)?,.*|.+,.+,(?:payoff|value|utility|score)"
)


def is_long(text: Text, header: Row | None, body: list[Row]) -> bool:
    if len(body[0][1]) != 3:
        return False
    if header and LONG_HEADER.fullmatch(",".join(map(key, header[1]))):
        return True
    firsts, seconds = ([key(row[at]) for _, row in body] for at in (0, 1))
    if 2 * sum(bool(word) and not is_number(word) for word in seconds) > len(body):
        return True
    sizes = len(set(firsts)), len(set(seconds))
    if sizes[0] < len(body) and firsts[0] and not any(map(is_number, firsts)):
        return True
    if min(sizes) > 1 and sizes[0] * sizes[1] == len(set(zip(firsts, seconds))) == len(body):
        raise text.error(
            body[0][0],
            "this may be long form (row, column, payoff) or a matrix of three columns; "
            "pass --layout long or --layout plain",
        )
    return False


def with_lost_rows(cells: Cells, body: list[Row]) -> list[Row]:
    """A first line whose payoff is broken looks like a header, but its names give it away."""
    names = [{key(row[at]) for _, row in body if len(row) > 1} for at in (0, 1)]
    above = [(line, [*row, "", ""][:3]) for line, row in cells.rows if line < body[0][0]]
    return [(line, row) for line, row in above if key(row[0]) in names[0] or key(row[1]) in names[1]] + body


def from_long(text: Text, body: list[Row], separator: str) -> Table:
    if len(body[0][1]) != 3:
        raise text.error(body[0][0], f"long form has a row, a column and a payoff, not {len(body[0][1])} cells")
    decimal = decimal_mark(text, [(line, row[2:]) for line, row in body], separator)
    names: tuple[dict[str, str], dict[str, str]] = ({}, {})
    entries: dict[tuple[str, str], tuple[int, float]] = {}
    for line, (row, column, word) in body:
        if not row or not column:
            raise text.error(line, "a cell is empty; each line needs a row, a column and a payoff")
        names[0].setdefault(key(row), row)
        names[1].setdefault(key(column), column)
        value = numbers(text, line, [word], decimal, 3)[0]
        earlier, known = entries.setdefault((key(row), key(column)), (line, value))
        if known != value:
            raise text.error(line, f"{quoted(row)} against {quoted(column)} has another payoff on line {earlier}")
    if len(entries) < len(names[0]) * len(names[1]):
        a, b = next((a, b) for a in names[0] for b in names[1] if (a, b) not in entries)
        line = max(min(at for pair, (at, _) in entries.items() if pair[side] == (a, b)[side]) for side in (0, 1))
        pair = f"{quoted(names[0][a])} against {quoted(names[1][b])}"
        raise text.error(line, f"no line gives {pair}; long form needs every pair, so check the spellings")
    values = np.array([[entries[a, b][1] for b in names[1]] for a in names[0]])
    return Table(values, list(names[0].values()), list(names[1].values()), text.notes)
