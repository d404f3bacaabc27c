"""Split lines into cells, whatever separates them."""

import csv
import re
from dataclasses import dataclass

from .decoder import Text

Row = tuple[int, list[str]]  # the line's number, and its cells
SAMPLE = 200  # lines from which the separator is chosen
QUOTED = re.compile(r'"[^"]*"')
BRACED = re.compile(r"\{[^{}]*\}")
TUPLE_CELL = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,'"]*))\s*(?:,|$)""")
# Such as "0,5 1,5": commas that sit inside numbers which spaces separate.
SPACED_DECIMALS = re.compile(r"(?:^|\s)[-+]?\d+,\d+%?\s+[-+]?\d|\d%?\s+[-+]?\d+,\d+%?(?:\s|$)")


@dataclass(frozen=True)
class Cells:
    """Rows with their cells stripped. Empty rows, comments, and columns that are empty all the way down are gone."""

    rows: list[Row]
    separator: str  # " " for any run of spaces


def split(text: Text, *, numeric: bool = False) -> Cells:
    """With `numeric`, the cells are mostly numbers, so a comma may be a decimal mark."""
    lines = text.uncommented()
    declared = re.fullmatch(r'"?sep=(.)"?[,; ]*', lines[0][1]) if lines else None  # a spreadsheet's own hint
    lines = lines[1:] if declared else lines
    stripped = [line.strip().rstrip(",") for _, line in lines]
    if 2 * sum(line.startswith("(") and line.endswith(")") for line in stripped) > len(lines):
        separator, rows = ",", [(number, _tuple(text, number, line)) for (number, _), line in zip(lines, stripped)]
    else:
        separator = (
            declared[1] if declared else text.separator or _separator([line for _, line in lines[:SAMPLE]], numeric)
        )
        rows = _records(text, lines, separator)
    rows = [(number, cells) for number, cells in rows if any(cells)]
    if not rows:
        raise text.error(text.lines[0][0], "there is no table here, only comments or empty cells")
    start = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows)
    end = max(len(trimmed(cells)) for _, cells in rows)
    return Cells([(number, cells[start:end]) for number, cells in rows], separator)


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _separator(lines: list[str], numeric: bool) -> str:
    """The first that most lines have. Commas come last, since names, titles and decimals hold them too."""
    bare = [BRACED.sub("_", QUOTED.sub("_", line)).strip() for line in lines]
    # A tab beside another separator is only padding.
    bare = [re.sub(r"(?<=[,;])\t+|(?<!\t)\t+(?=[,;])", "", line) for line in bare]
    if numeric:
        bare = [line for line in bare if re.search(r"\d", line)] or bare
    counts = {mark: sum(mark in line for line in bare) for mark in "\t;,"}
    for mark, count in counts.items():
        # A header shows the separator, where the cells below hold lists, as in "Ann,Maps;Chess".
        if not numeric and len(bare) > 1 and mark not in bare[0] and len(bare) in counts.values():
            continue
        if 2 * count > len(bare) or (bare and mark in bare[-1] and count == max(counts.values())):
            spaced = [line for line in bare if SPACED_DECIMALS.search(line) and ", " not in line]
            return " " if numeric and mark == "," and 2 * len(spaced) > count and not _even(bare) else mark
    return " " if numeric or not any(counts.values()) else max(counts, key=lambda mark: counts[mark])


def _even(lines: list[str]) -> bool:
    """Whether commas cut every line into cells that are a label and then single numbers, as in "Bot 1 2,5"."""
    return all(not re.search(r"\d\s+[-+]?\d", line.partition(",")[2]) and line[0].isalpha() for line in lines)


def _records(text: Text, lines: list[tuple[int, str]], separator: str) -> list[Row]:
    if not any('"' in line for _, line in lines):
        cut = None if separator == " " else separator
        return [(number, [cell.strip() for cell in line.split(cut)]) for number, line in lines]
    if separator == " ":
        return [(n, [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]) for n, line in lines]
    padding = re.compile(rf'" +(?={re.escape(separator)}|$)')
    source = (padding.sub('"', line) + " " * (line.count('"') % 2) for _, line in lines)
    reader, rows, done = csv.reader(source, delimiter=separator, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            rows.append((lines[done][0], [cell.strip() for cell in cells]))
            # A cell may hold a line break, but one that holds separators too has swallowed a row.
            odd = sum(line.count('"') for _, line in lines[done : reader.line_num]) % 2
            # A form's long answer may hold both, and then leaves its row as wide as the header.
            swallowed = any(separator in cell for cell in cells) and not (
                len(rows) > 1 and len(cells) == len(rows[0][1]) > 3
            )
            if reader.line_num > done + 1 and (odd or swallowed):
                raise csv.Error
            done = reader.line_num
    except csv.Error:
        raise text.error(lines[done][0], "a quotation mark opens here and is never closed") from None
    return rows


def _tuple(text: Text, number: int, line: str) -> list[str]:
    """A line such as ('rock', 'paper', -1), as Python prints it."""
    if not line.startswith("("):
        return [line]
    inner, cells, at = line[1:-1], [], 0
    while at < len(inner):
        match = TUPLE_CELL.match(inner, at)
        if not match or not line.endswith(")"):
            raise text.error(number, "a quotation mark or a bracket opens here and is never closed")
        cells.append((match[1] or match[2] or match[3] or "").strip())
        at = match.end()
    return cells
