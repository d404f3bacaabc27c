"""A grid of payoffs, with or without labels."""

import re

import numpy as np

from ..text.cells import Row
from ..text.decoder import Text, key, quoted
from ..text.numbers import decimal_mark, is_number, numbered, numbers
from .body import counts_up
from .table import Table

SUMMARY = re.compile(r"(?:grand )?totals?:?|sum|average|avg|mean|overall")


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
    _refuse_totals(text, body[-1][0], labels[-1], values)
    _refuse_totals(text, header[0] if header else 0, columns[-1], values.T)
    return Table(values, labels if labelled else numbered(len(body)), columns, text.notes)


def _refuse_totals(text: Text, line: int, label: str, values: np.ndarray) -> None:
    if len(values) > 1 and SUMMARY.fullmatch(key(label)):
        with np.errstate(all="ignore"):
            summaries = values[:-1].sum(0), values[:-1].mean(0)
            if any(np.allclose(values[-1], summary, rtol=0.01, atol=0.006) for summary in summaries):
                raise text.error(line, f"{quoted(label)} sums up the others, and is no strategy; remove it")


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
