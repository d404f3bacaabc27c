"""Capacities: rows of (item, places), or of (supervisor, places, projects) as in PrefLib's .dat files."""

import os
import re

from ..text.cells import split, trimmed
from ..text.decoder import key, quoted, read_bytes
from ..text.numbers import is_number
from ..workbook import read_sheet_or_text
from .preferences import Preferences

MOST_PLACES = 10**9


def read_capacities(
    path: str | os.PathLike[str], preferences: Preferences
) -> tuple[dict[str, int], list[tuple[list[str], int]], list[str]]:
    """The items' own capacities; groups of items, each with the places that it shares; and notes for the user."""
    text = read_sheet_or_text(path, read_bytes(path), None)
    cells = split(text)
    rows = [(line, trimmed(row)) for line, row in cells.rows]
    start = next((at for at, (_, row) in enumerate(rows) if len(row) > 1 and is_number(row[1])), None)
    if start is None:
        raise text.error(rows[-1][0], "no row has a name and then a number of places")
    grouped = any(len(row) > 2 for _, row in rows[start:])
    known, own, groups = _names(preferences, grouped), {}, []
    for line, row in rows[:start]:
        # A row whose number is broken must not pass for a header.
        named = [*row[2:], *" ".join(row[2:]).split()] if grouped else row[:1]
        if any(key(name) in known for name in named):
            raise text.error(line, f"{quoted(row[0])} needs a whole number of places")
        if line != rows[start - 1][0] or len(row) < 2:
            text.note_title(line, " ".join(row))
    seen: dict[str, int] = {}
    unknown = []
    for line, (name, *rest) in rows[start:]:
        if not name or not rest:
            raise text.error(line, "a cell is empty; each row needs a name and a number of places")
        places = text.count(line, rest[0], f"the capacity of {quoted(name)}", 0, MOST_PLACES)
        words = [w for cell in rest[1:] for w in ([cell] if key(cell) in known else re.split(r"[\s,;]+", cell)) if w]
        items = []
        for word in words if grouped else [name]:
            item = known.get(key(word))
            if item is None:
                unknown.append((line, word))
            elif item in seen:
                raise text.error(line, f"{quoted(word)} is listed twice, here and on line {seen[item]}")
            else:
                seen[item] = line
                items.append(item)
        if grouped:
            groups.append((items, places))
        else:
            own.update(dict.fromkeys(items, places))
    missing = [item for item in preferences.titles if item not in seen]
    # A table does not list the items that nobody chose, so a strange name is a slip only if one is missing too.
    for line, word in unknown:
        if preferences.numbered or missing:
            hint = f"; {quoted(missing[0])} is chosen there and missing here" if not preferences.numbered else ""
            raise text.error(line, f"unknown choice {quoted(word)}: it is not in {preferences.text.path}{hint}")
        text.note(line, f"nobody chose {quoted(word)}")
    if missing:
        text.note(
            rows[-1][0], f"{len(missing)} items are not listed, such as {quoted(missing[0])}; they keep the default"
        )
    return own, groups, text.notes


def _names(preferences: Preferences, grouped: bool) -> dict[str, str]:
    """Every way to name each item. A supervisor's projects go by the numbers in their names: 0 is "Project 0"."""
    titles = {item: title or ("" if preferences.numbered else item) for item, title in preferences.titles.items()}
    ends = {item: re.search(r"(?<!\d)\d+$", title) for item, title in titles.items()}
    numbers = {end[0]: item for item, end in ends.items() if end}
    short = numbers if grouped and len(numbers) == len(titles) else {}
    own = {} if short and preferences.numbered else {key(item): item for item in titles}
    return {**{key(title): item for item, title in titles.items() if title}, **short, **own}
