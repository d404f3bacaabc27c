"""cdd's H-representation: rows (b, −A) of b − A z ≥ 0, of which those named by `linearity` are equalities."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .text.decoder import Text, quoted, read_text
from .text.numbers import numbers

EQUALITIES = ("linearity", "equality", "partial_enum")
TYPES = ("integer", "rational", "real", "float", "double", "decimal")
STARRED = re.compile(r"\s*\*(?!\**\s+\d+\s+[A-Za-z]+\s*$)")  # a comment, and not lrs's line of sizes
CONVERT = "convert it to an H-representation with cdd or lrs"
MOST_COLUMNS = 5000  # a sampler keeps several square matrices of this size


def read_ine(
    path: str | os.PathLike[str], notes: list[str] | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A_ub, b_ub, A_eq and b_eq. Guesses are added to `notes`."""
    text = read_text(path)
    lines = [(number, line.split()) for number, line in text.uncommented() if not STARRED.match(line)]
    firsts = [words[0].lower() for _, words in lines]
    if "begin" not in firsts:
        raise text.error(text.lines[-1][0], "there is no 'begin'; this is not cdd's .ine format")
    begin = firsts.index("begin")
    if "end" not in firsts[begin:]:
        raise text.error(text.lines[-1][0], "the file stops before 'end'; it may be cut short")
    end = firsts.index("end", begin)
    words = list(_words(lines[begin:end]))[1:]
    if len(words) < 3 or words[2][1].lower() not in TYPES:
        raise text.error(lines[begin][0], "'begin' must be followed by the rows, the columns and a type, such as real")
    n = text.count(*words[1], "the number of columns", 2, MOST_COLUMNS)
    # lrs writes stars, since it does not know the count until the end.
    m = math.ceil((len(words) - 3) / n) if not words[0][1].strip("*") else text.count(*words[0], "the number of rows")
    text.check_size(words[0][0], m * n, "entries")
    rows = _rows(text, words[3:], m, n, lines[end][0])

    _refuse_vertices(text, lines[:begin] + lines[end + 1 :], rows, lines[begin][0])
    equal = np.zeros(m, dtype=bool)
    for at in (*range(begin), *range(end + 1, len(lines))):
        # A title may begin with a keyword, but goes on in words.
        if any(word[0].isalpha() for word in lines[at][1][1:2]):
            continue
        if firsts[at] in EQUALITIES:
            equal[_linearity(text, lines[at:begin] if at < begin else lines[at:], m)] = True
        elif firsts[at] == "nonnegative":
            rows, equal = np.r_[rows, np.eye(n)[1:]], np.r_[equal, np.zeros(n - 1, dtype=bool)]
    if notes is not None:
        notes += text.notes
    return -rows[~equal, 1:], rows[~equal, 0], -rows[equal, 1:], rows[equal, 0]


def _refuse_vertices(text: Text, outside: list[tuple[int, list[str]]], rows: np.ndarray, begin: int) -> None:
    """A list of vertices starts each row with 1, or with 0 for a ray; but so may inequalities."""
    said = {re.sub("[^a-z]", "", "".join(words).lower()): number for number, words in outside}
    for number in (said[word] for word in ("vrepresentation", "hull") if word in said):
        raise text.error(number, f"this file lists vertices; {CONVERT}")
    suffix, firsts = Path(text.path).suffix.lower(), set(rows[:, 0])
    if "hrepresentation" in said:
        return
    if suffix == ".ext" or (suffix != ".ine" and 1 in firsts and firsts <= {0, 1}):
        raise text.error(
            begin, f"these rows may be vertices; {CONVERT}, or add the line 'H-representation' if they are not"
        )
    if firsts == {1}:
        text.note(begin, f"these rows were read as inequalities; if they are vertices, {CONVERT}")


def _words(lines: list[tuple[int, list[str]]]) -> Iterator[tuple[int, str]]:
    return ((number, word) for number, words in lines for word in words)


def _rows(text: Text, words: list[tuple[int, str]], m: int, n: int, last: int) -> np.ndarray:
    """A row may go on over several lines, but the next starts on a new one."""
    rows = []
    for start in range(0, len(words), n):
        line, row = words[start][0], words[start : start + n]
        if len(row) < n or (start + n < len(words) and words[start + n][0] == row[-1][0]):
            raise text.error(line, f"the row that starts here does not have {n} numbers")
        for _, word in row:
            if "," in word:
                raise text.error(line, f"{quoted(word)} has a comma; write decimals with a point")
        rows.append(numbers(text, line, [word for _, word in row]))
    if len(rows) != m:
        raise text.error(last, f"there are {len(rows)} rows, but the header says {m}")
    return np.array(rows).reshape(m, n)


def _linearity(text: Text, lines: list[tuple[int, list[str]]], m: int) -> list[int]:
    length = next((at for at, (_, words) in enumerate(lines) if at and not words[0].isdecimal()), len(lines))
    line, words = lines[0][0], list(_words(lines[:length]))[1:]
    if not words or text.count(*words[0], "the number of equalities") != len(words) - 1:
        raise text.error(line, "'linearity' must be followed by a count, and then that many row numbers")
    return [text.count(*word, "an equality's row", 1, m) - 1 for word in words[1:]]
