"""One person's cells as a ranking: ties, gaps, and names that are spelled in several ways."""

import difflib
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from ..text.cells import trimmed
from ..text.decoder import Text, key, quoted
from .preferences import Ranking

NOTHING = (
    *("n/a", "n.a", "na", "nan", "null", "#n/a", "none", "(blank)"),
    *("-", "--", "–", "—", "no choice", "no preference"),
)
NAMELIKE = ("na", "none")  # which could also be an item
MOST_COMPARED = 1000  # items


class Choices:
    """`spellings` has each name as it was first written. In a `form`, a gap or a repeat is passed over with a note."""

    def __init__(self, text: Text, cells: Iterable[Any], spellings: dict[str, str], form: bool) -> None:
        self._text, self.spellings, self._form = text, spellings, form
        self._alone = set(map(key, {cell for cell in cells if isinstance(cell, str)}))
        self._noted: set[str] = set()
        self.uses = Counter[str]()

    def ranking(self, line: int, cells: list[Any]) -> Ranking:
        """A tie is written a = b, or {a, b}."""
        ranking: Ranking = []
        seen = set()
        for tie in cells if all(isinstance(cell, list) for cell in cells) else self._ties(line, trimmed(cells)):
            kept = []
            for name in tie:
                own = key(name)
                if own in NAMELIKE:
                    self._note(line, f"{quoted(name)} was read as no choice; if it is an item, rename it")
                if own in seen or not name:
                    cause = f"{quoted(name)} is ranked twice" if name else "a cell between two choices is empty"
                    if not self._form:
                        raise self._text.error(line, cause if name else f"{cause}; move the later choices up")
                    self._note(line, f"{cause}, so the later choices were moved up")
                elif own not in NOTHING:
                    seen.add(own)
                    kept.append(self.spellings.setdefault(own, own if own.isdecimal() else name))
            ranking += [kept] if kept else []
        self.uses.update(seen)
        return ranking

    def _ties(self, line: int, cells: list[str]) -> list[list[str]]:
        while cells and key(cells[-1]) in ("", *NOTHING) and key(cells[-1]) not in NAMELIKE:
            cells = cells[:-1]
        ties: list[list[str]] = []
        tied = False
        for cell in (part for whole in cells for part in self._parts(line, whole, ">")):
            opens, closes = cell.startswith("{"), cell.endswith("}")
            inner = cell[opens : len(cell) - closes]
            if (opens and tied) or (closes and not (opens or tied)):
                raise self._text.error(line, "the braces of a tie do not match")
            ties += [] if tied else [[]]
            ties[-1] += map(str.strip, re.split("[=,;]", inner)) if opens or tied else self._parts(line, inner, "=")
            tied = (tied or opens) and not closes
        if tied:
            raise self._text.error(line, "the braces of a tie do not match")
        return ties

    def _parts(self, line: int, cell: str, sign: str) -> list[str]:
        """A sign parts two choices unless the cell looks like a title, and no part of it is chosen on its own."""
        parts = [part.strip() for part in cell.split(sign)]
        if len(parts) == 1 or any(key(part) in self._alone for part in parts):
            return parts
        lengths, simple = sorted(map(len, parts)), len(re.findall("[=>{]", cell)) == 1 and f" {sign} " not in cell
        formula = lengths[0] == 1 < lengths[-1] and not cell[0].isdecimal()
        if simple and (cell.endswith("?") or formula or (sign == "=" and " " in cell)):
            self._note(line, f"{quoted(cell)} was read as one name; to part it, put spaces around '{sign}'")
            return [cell.strip()]
        return parts

    def _note(self, line: int, guess: str) -> None:
        if guess not in self._noted:
            self._noted.add(guess)
            self._text.note(line, guess)

    def note_near_misses(self, line: int) -> None:
        """Names that differ by a slip, and not by a number or a letter that tells them apart."""
        names = [name for name in self.uses if len(name) > 3 and not name[-1].isdecimal()]
        for name in names if len(names) <= MOST_COMPARED else ():
            rivals = (
                [other for other in names if (self.uses[other], name) > (self.uses[name], other)]
                if self.uses[name] <= 2
                else []
            )
            for other in difflib.get_close_matches(name, rivals, 1, 0.79):
                differing = set(name.split()) ^ set(other.split())
                if max(map(len, differing), default=0) > 2 and not re.search(r"\d", "".join(differing)):
                    both = f"{quoted(self.spellings[name])} and {quoted(self.spellings[other])}"
                    self._note(line, f"{both} were read as two items; if they are one, spell them alike")
