"""Preferences, from PrefLib or from a table with a person and their ranked choices on each row."""

import os
import re

from ..text.cells import split, trimmed
from ..text.decoder import MOST_NAMES, Text, key, quoted, read_text
from .headers import people_rows
from .preferences import Preferences, Ranking
from .preflib import is_preflib, read_preflib

NOTHING = ("n/a", "nan", "null", "#n/a", "-")  # what forms and programs write for no choice
BY_HAND = re.compile(r'[^:,;\t"]+:(?!\d\d)')  # "Ann: a > b", and not a time of day


def read_preferences(path: str | os.PathLike[str], header: bool | None = None, roommates: bool = False) -> Preferences:
    """`header` says whether a table has one; None finds out. With `roommates`, the choices are the people."""
    text = read_text(path)
    preferences = read_preflib(text) if is_preflib(text) else _read_table(text, header, roommates)
    if roommates and "0" in preferences.titles and preferences.numbered:
        raise text.error(text.lines[0][0], "roommates are numbered from 1, but this file has an alternative 0")
    for person, ranking in preferences.rankings.items() if roommates else ():
        for choice in (choice for tie in ranking for choice in tie):
            if choice == person:
                raise text.error(preferences.lines[person], f"{quoted(person)} lists themselves as a roommate")
            if choice not in preferences.rankings:
                raise text.error(preferences.lines[person], f"unknown choice {quoted(choice)}: nobody has that name")
    return preferences


def _read_table(text: Text, header: bool | None, roommates: bool) -> Preferences:
    lines_by_hand = [number for number, line in text.lines if BY_HAND.match(line)]
    if 2 * len(lines_by_hand) > len(text.lines):
        mark = ";" if any(";" in line for _, line in text.lines) else ","
        text.note(lines_by_hand[0], "what stands before the colon was taken as the person's name")
        text.lines = [(number, line.replace(":", mark, 1)) for number, line in text.lines]
    rows = people_rows(text, [(line, trimmed(row)) for line, row in split(text).rows], header)
    if max(len(row) for _, row in rows) == 2 and any(re.search("[,;]", row[-1]) for _, row in rows if row[1:]):
        text.note(rows[0][0], "there is one column of choices, so its cells were split at commas and semicolons")
        rows = [(line, row[:1] + [part for cell in row[1:] for part in re.split("[,;]", cell)]) for line, row in rows]
    text.check_size(rows[-1][0], len(rows), "people", MOST_NAMES)
    text.check_size(rows[-1][0], sum(len(row) for _, row in rows), "choices")
    people: dict[str, str] = {}
    lines: dict[str, int] = {}
    for line, (person, *choices) in rows:
        if not person:
            raise text.error(line, "the cell for the person's name is empty")
        if not choices and re.search("[,;\t].*[,;\t]|[;\t]|,\\S", person):
            raise text.error(line, f"{quoted(person)} has another separator than the other rows; use one throughout")
        if key(person) in people:
            raise text.error(line, f"{quoted(person)} already has a row, on line {lines[people[key(person)]]}")
        people[key(person)], lines[person] = person, line
    spellings = dict(people) if roommates else {}
    rankings = {row[0]: _ranking(text, line, row[1:], spellings) for line, row in rows}
    if not any(rankings.values()):
        raise text.error(rows[0][0], "nobody has a choice; write a name and then the choices, separated by commas")
    return Preferences(text, rankings, lines, dict.fromkeys(spellings.values(), ""))


def _ranking(text: Text, line: int, cells: list[str], spellings: dict[str, str]) -> Ranking:
    """A tie is written a = b, or {a, b}."""
    ranking: Ranking = []
    seen, tied = set(), False
    while cells and key(cells[-1]) in ("", *NOTHING):
        cells = cells[:-1]
    for cell in map(str.strip, ">".join(cells).split(">") if cells else []):
        opens, closes = cell.startswith("{"), cell.endswith("}")
        inner = cell[opens : len(cell) - closes]
        if (opens and tied) or (closes and not (opens or tied)):
            raise text.error(line, "the braces of a tie do not match")
        if not tied:
            ranking.append([])
        for name in map(str.strip, re.split("[=,;]" if opens or tied else "=", inner)):
            if not name:
                raise text.error(line, "a cell between two choices is empty; move the later choices up")
            if key(name) in seen:
                raise text.error(line, f"{quoted(name)} is ranked twice")
            seen.add(key(name))
            ranking[-1].append(spellings.setdefault(key(name), key(name) if key(name).isdecimal() else name))
        tied = (tied or opens) and not closes
    if tied:
        raise text.error(line, "the braces of a tie do not match")
    return ranking
