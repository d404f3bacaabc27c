"""Preferences, from PrefLib, JSON, or a table in any of the layouts of `columns`."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..text.cells import BRACED, Row, split, trimmed
from ..text.decoder import MOST_NAMES, Text, key, quoted, read_bytes
from ..workbook import read_sheet_or_text
from .choices import Choices
from .columns import Sheet, choose_reading
from .headers import header_and_body, is_form
from .json_form import is_json, json_rows
from .preferences import Preferences
from .preflib import is_preflib, read_preflib

BY_HAND = re.compile(r'[^:,;\t"]+:(?!\d\d)')  # "Ann: a > b", and not a time of day


def read_preferences(
    path: str | os.PathLike[str],
    header: bool | None = None,
    roommates: bool = False,
    *,
    sheet: str | None = None,
    person: Sequence[str] = (),
    choices: Sequence[str] = (),
    layout: str = "auto",
) -> Preferences:
    """`header` says whether a table has one; None finds out. With `roommates`, the choices are the people."""
    text = read_sheet_or_text(path, read_bytes(path), sheet)
    if not text.separator and is_preflib(text):
        preferences = read_preflib(text)
    else:
        named = not all(word.replace(",", "").isdecimal() for word in (*person, *choices)) or layout == "grid"
        top, body = (
            json_rows(text)
            if is_json(text)
            else header_and_body(text, _rows(text), True if named and header is None else header)
        )
        if not top and is_json(text):
            preferences = _collected(text, [(line, row[0], row[1:]) for line, row in body], roommates, False)
        else:
            preferences = _read_table(Sheet(text, top, body), person, choices, layout, roommates)
    if roommates and "0" in preferences.titles and preferences.numbered:
        raise text.error(text.lines[0][0], "roommates are numbered from 1, but this file has an alternative 0")
    for chooser, ranking in preferences.rankings.items() if roommates else ():
        for choice in (choice for tie in ranking for choice in tie):
            if choice == chooser:
                raise text.error(preferences.lines[chooser], f"{quoted(chooser)} lists themselves as a roommate")
            if choice not in preferences.rankings:
                raise text.error(preferences.lines[chooser], f"unknown choice {quoted(choice)}: nobody has that name")
    return preferences


def _rows(text: Text) -> list[Row]:
    lines_by_hand = [number for number, line in text.lines if BY_HAND.match(line)]
    if 2 * len(lines_by_hand) > len(text.lines) and not text.separator:
        mark = ";" if any(";" in line for _, line in text.lines) else ","
        text.note(lines_by_hand[0], "what stands before the colon was taken as the person's name")
        text.lines = [(number, line.replace(":", mark, 1)) for number, line in text.lines]
    cells = split(text)
    # In "Ann,Maps;Chess" the first cell ends in a choice that recurs, which in "Doe, Ann;Maps;Chess" it does not.
    tails = [key(row[0].rpartition(",")[2]) for _, row in cells.rows if "," in row[0]]
    pool = {key(cell) for _, row in cells.rows for cell in row[1:]}
    if cells.separator == ";" and 2 * len(tails) > len(cells.rows) and pool.intersection(tails):
        cells = split(replace(text, separator=","))
    return [(line, trimmed(row)) for line, row in cells.rows]


def _read_table(
    sheet: Sheet, person: Sequence[str], choices: Sequence[str], layout: str, roommates: bool
) -> Preferences:
    text, reading = sheet.text, choose_reading(sheet, person, choices, layout)
    rows, source = reading.rows, reading.source
    marks = (
        [mark for mark in ";," if any(mark in BRACED.sub("", cells[0]) for *_, cells in rows)]
        if len(reading.used) == 1 and reading.layout == "choices"
        else []
    )
    if marks:
        rows = [(line, name, [part.strip() for part in cells[0].split(marks[0])]) for line, name, cells in rows]
        source = f"{source}, split at '{marks[0]}'"
    for at in (at for at, name in enumerate(sheet.keys) if re.search("e-?mail", name) and reading.layout != "long"):
        lines: dict[str, int] = {}
        for line, address in zip(sheet.lines, sheet.columns[at]):
            if "@" in address and lines.setdefault(key(address), line) != line:
                name = sheet.people(reading.person)[sheet.lines.index(line)]
                raise text.error(
                    line, f"{quoted(name)} ({address}) already answered on line {lines[key(address)]}; keep one row"
                )
    preferences = _collected(text, rows, roommates, is_form(sheet.names))
    left = [
        at
        for at, name in enumerate(sheet.names)
        if at not in (*reading.person, *reading.used) and (name or any(sheet.columns[at]))
    ]
    if sheet.header or marks or left or reading.layout != "choices":
        rest = f"; {sheet.shown(left)} left out" if left else ""
        text.note(sheet.line, f"{len(rows)} people from {sheet.shown(reading.person)}; {source}{rest}")
    return preferences


def _collected(text: Text, rows: list[tuple[int, str, list[Any]]], roommates: bool, form: bool) -> Preferences:
    text.check_size(rows[-1][0], len(rows), "people", MOST_NAMES)
    text.check_size(rows[-1][0], sum(len(cells) for *_, cells in rows), "choices")
    people: dict[str, str] = {}
    lines: dict[str, int] = {}
    for line, person, cells in rows:
        if not person:
            raise text.error(line, "the cell for the person's name is empty")
        if not any(cells) and re.search("[,;\t].*[,;\t]|[;\t]|,\\S", person):
            raise text.error(line, f"{quoted(person)} has another separator than the other rows; use one throughout")
        if key(person) in people:
            earlier = lines[people[key(person)]]
            raise text.error(
                line, f"{quoted(person)} already has a row, on line {earlier}; keep one, or choose another --person"
            )
        people[key(person)], lines[person] = person, line
    names = Choices(text, (cell for *_, cells in rows for cell in cells), dict(people) if roommates else {}, form)
    rankings = {person: names.ranking(line, cells) for line, person, cells in rows}
    if not any(rankings.values()):
        raise text.error(rows[0][0], "nobody has a choice; write a name and then the choices, separated by commas")
    if not roommates:
        names.note_near_misses(rows[0][0])
    return Preferences(text, rankings, lines, dict.fromkeys(names.spellings.values(), ""))
