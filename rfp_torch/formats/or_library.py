"""OR-Library's set cover files: rows, columns, the columns' costs, then for each row a count and its columns."""

import os

from .text.decoder import read_text
from .text.numbers import decimal_mark, is_number, number


def read_set_cover(path: str | os.PathLike[str]) -> tuple[list[list[int]], list[float], list[str]]:
    """For each column the rows that it covers, from 0; the columns' costs; and notes for the user."""
    text = read_text(path)
    lines = text.uncommented()
    start = next((at for at, (_, line) in enumerate(lines) if all(map(is_number, line.split()))), 0)
    for line, title in lines[:start]:
        text.note_title(line, title.strip())
    words = ((line, word) for line, content in lines[start:] for word in content.split())

    def take(what: str) -> tuple[int, str]:
        for found in words:
            return found
        raise text.error(text.lines[-1][0], f"the file ends before {what}; it may be cut short")

    m = text.count(*take("the number of rows"), "the number of rows", 1)
    n = text.count(*take("the number of columns"), "the number of columns", 1)
    cells = [take(f"the cost of column {column + 1}") for column in range(n)]
    decimal = decimal_mark(text, [(line, [word]) for line, word in cells], " ")
    costs = [number(text, line, word, decimal) for line, word in cells]
    if min(costs) < 0:
        raise text.error(cells[costs.index(min(costs))][0], f"the cost {min(costs):g} is negative")
    columns: list[list[int]] = [[] for _ in costs]
    total = 0
    for row in range(m):
        line, word = take(f"row {row + 1} of {m}")
        count = text.count(line, word, f"the number of columns that cover row {row + 1}", 0, n)
        if not count:
            raise text.error(line, f"no column covers row {row + 1}, so there is no cover")
        total += count
        text.check_size(line, total, "entries")
        for _ in range(count):
            columns[text.count(*take(f"the end of row {row + 1}"), "a column's number", 1, n) - 1].append(row)
    for line, _ in words:
        raise text.error(line, f"the file goes on after its {m} rows; check the counts, and that it lists rows")
    return columns, costs, text.notes
