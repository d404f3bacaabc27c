"""A bimatrix: both players' payoffs in each cell, as in 3,1 or (3, 1)."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..errors import FormatError
from ..text.decoder import Text
from ..text.numbers import parse
from .table import Table

VALUE = r"[-+]?(?:\d+/\d+|\d*\.?\d+(?:[eE][-+]?\d+)?)"
BRACKETED = re.compile(rf'"?[(\[] *({VALUE}) *[,;] *({VALUE}) *[)\]]"?')
BARE = re.compile(rf'(?:^|(?<=[\t; ])|")({VALUE}) ?[,|] ?({VALUE})(?:$|(?=[\t; ])|")')


@dataclass(frozen=True)
class Pairs:
    """The text with only the first of each pair, and each pair's line and words."""

    firsts: Text
    cells: list[tuple[int, str, str]]
    may_be_decimals: bool

    @property
    def uneven(self) -> tuple[int, float, float] | None:
        """The line of the first pair whose sum is not the first one's, and those two sums."""
        sums = [(line, (parse(a) or 0.0) + (parse(b) or 0.0)) for line, a, b in self.cells]
        size = max(abs(parse(a) or 0.0) for _, a, _ in self.cells)
        return next(((line, total, sums[0][1]) for line, total in sums if abs(total - sums[0][1]) > 1e-12 * size), None)


def find_pairs(text: Text) -> Pairs | None:
    last = text.lines[-1][1]
    pattern = BRACKETED if len(BRACKETED.findall(last)) > 1 else BARE
    if len(pattern.findall(last)) < 2:  # one pair on a line is only a table of two columns
        return None
    cells = [(number, a, b) for number, line in text.uncommented() for a, b in pattern.findall(line)]
    firsts = replace(
        text, lines=[(number, pattern.sub(r"\1", line)) for number, line in text.lines], notes=[*text.notes]
    )
    spaced = any(re.search(r"\d(?: ,|, | ?\|)", match[0]) for _, line in text.lines for match in pattern.finditer(line))
    digits = all(a.lstrip("+-").isdecimal() and b.isdecimal() for _, a, b in cells)
    return Pairs(firsts, cells, pattern is BARE and digits and not spaced)


def as_bimatrix(text: Text, layout: str, read: Callable[[Text], Table]) -> Table | None:
    """The row player's payoffs, if the cells are pairs. None if they are better read as one number each."""
    pairs = find_pairs(text)
    if not pairs or (pairs.may_be_decimals and layout not in ("auto", "pairs")):
        return None
    try:
        table = read(pairs.firsts)
    except FormatError:
        return None
    if table.values.size != len(pairs.cells):
        return None
    line, uneven, kinds = pairs.cells[0][0], pairs.uneven, len({cell[1:] for cell in pairs.cells})
    if pairs.may_be_decimals and layout == "auto":
        if kinds == 1 or any(b.startswith("0") and len(b) > 1 for *_, b in pairs.cells):
            return None
        if uneven:
            text.note(
                line, "commas were read as decimal marks; as pairs of payoffs, these would not be a constant-sum game"
            )
            return None
        if kinds == 2 and any(";" in content for _, content in text.lines):
            raise text.error(
                line, "the cells may be decimals, or both players' payoffs; pass --layout plain or labelled, or pairs"
            )
    if uneven:
        raise text.error(
            uneven[0],
            f"the game is not constant-sum: the payoffs add up to {uneven[1]:.12g} here and to {uneven[2]:.12g} in the "
            "first cell. Only constant-sum games have a value",
        )
    way_out = "; for decimal commas, pass --layout plain or labelled" * pairs.may_be_decimals
    pairs.firsts.note(
        line, f"each cell holds both payoffs, whose sum is constant, and the row player's were used{way_out}"
    )
    return replace(table, notes=pairs.firsts.notes)
