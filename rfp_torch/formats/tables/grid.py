"""A grid of payoffs, with or without labels."""

import re

import numpy as np

from ..text.cells import Row
from ..text.decoder import Text, key, quoted
from ..text.numbers import decimal_mark, is_number, numbered, numbers
from .body import counts_up
from .margins import without_summaries
from .table import Table

LARGE = 50_000  # characters, from which a table is worth trying in bulk
LABEL_COLUMN = re.compile(r"|#|id|index|rows?|names?|strateg(?:y|ies)|players?|date|year|month|unnamed: 0|.*\\.*")


def from_grid(text: Text, header: Row | None, body: list[Row], separator: str, layout: str) -> Table:
    width = len(body[0][1])
    if not header and len(body) > 1 and (layout == "labelled" or (layout == "auto" and _heads(body))):
        header, body = body[0], body[1:]
    labels = [row[0] for _, row in body]
    labelled = layout == "labelled" or (layout == "auto" and width > 1 and _has_labels(text, header, body))
    if layout == "auto" and labelled and not header:
        text.note(body[0][0], "this row was read as payoffs; if it names the columns, pass --layout labelled")
    if layout == "auto" and header and not labelled and len(body) > 1 and width > 1 and _rising(labels):
        text.note(body[0][0], "the first column was read as payoffs; if it names the rows, pass --layout labelled")
    cells = [(line, row[labelled:]) for line, row in body]
    decimal = decimal_mark(text, cells, separator)
    values = np.array([numbers(text, line, row, decimal, 1 + labelled) for line, row in cells])
    if not values.size:
        raise text.error(body[0][0], "there are labels here, but no numbers")
    if labelled and "" in labels:
        raise text.error(body[labels.index("")][0], "the cell for this row's label is empty")
    columns = header[1][-values.shape[1] :] if header else numbered(values.shape[1])
    if header and ("" in columns or len(columns) < values.shape[1]):
        raise text.error(header[0], "a cell of the header is empty; name every column")
    table = Table(values, labels if labelled else numbered(len(body)), columns, text.notes)
    return without_summaries(text, table, [line for line, _ in body])


def _heads(body: list[Row]) -> bool:
    """Whether a first row that holds numbers is a header even so."""
    (corner, *names), labels = body[0][1], [row[0] for _, row in body[1:]]
    if is_number(corner) or not names:
        return False
    if len(names) > 1 and sorted(map(key, names)) == sorted(map(key, labels)):
        return True
    if not all(map(is_number, labels)):
        return bool(LABEL_COLUMN.fullmatch(key(corner))) and (not corner or counts_up(names) or _rising(names))
    return counts_up(labels) and (counts_up(names) or names in (["0"], ["1"]))


def _has_labels(text: Text, header: Row | None, body: list[Row]) -> bool:
    labels, width = [row[0] for _, row in body], len(body[0][1])
    if header and (len(header[1]) < width or LABEL_COLUMN.fullmatch(key(header[1][0]))):
        return True
    if header and not all(map(is_number, header[1][1:])) and counts_up(labels) and len(labels) == width - 1 > 2:
        raise text.error(body[0][0], "the first column may hold labels or payoffs; pass --layout labelled or plain")
    if header and (all(map(is_number, header[1][1:])) or list(map(key, header[1][1:])) == list(map(key, labels))):
        return True
    words = sum(bool(label) and not is_number(label) for label in labels)
    if 2 * words <= len(labels) and not is_number(labels[0]) and not header:
        raise text.error(
            body[0][0],
            f"the first cell is {quoted(labels[0]) if labels[0] else 'empty'}, where a number is due. "
            "If the first row and column are labels, pass --layout labelled; start a title with '# '",
        )
    return 2 * words > len(labels)


def _rising(words: list[str]) -> bool:
    return all(word.isdecimal() for word in words) and words == sorted(set(words), key=lambda word: (len(word), word))


def from_large_grid(text: Text) -> Table | None:
    """Plain numbers in bulk, with no labels or under an empty corner, by NumPy's own parser. None for anything else."""
    first, last = text.lines[0][1], text.lines[-1][1]
    separator = next((mark for mark in ",\t" if mark in last), None)
    labelled = separator is not None and first.startswith(separator)
    if len(text.lines) * len(last) < LARGE or len(last.split(separator)) < 4 or '"' in first:
        return None
    body = text.lines[labelled:]
    text.check_size(body[-1][0], len(body) * len(last.split(separator)), "cells")
    parts = [line.partition(separator)[::2] if labelled and separator else ("", line) for _, line in body]
    try:
        values = np.loadtxt([numbers for _, numbers in parts], delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    rows, columns = numbered(len(values)), numbered(values.shape[1])
    if labelled:
        rows, columns = [label.strip() for label, _ in parts], [name.strip() for name in first.split(separator)[1:]]
    plain = all(name and name[0] not in '"#' for name in (*rows, *columns)) and values.shape == (
        len(rows),
        len(columns),
    )
    if not plain or not np.isfinite(values).all():
        return None
    return without_summaries(text, Table(values, rows, columns, text.notes), [line for line, _ in body])
