"""Tell the titles and the header of a table of rankings from its people."""

import re

from ..text.cells import Row, trimmed
from ..text.decoder import Text, key, quoted

PERSON = re.compile(
    r"|#|id|who|(?:full )?names?|(?:person|people|student|agent|applicant|participant|voter|employee|reviewer|member|"
    r"user|roommate|resident|candidate)s?(?:[ _]?(?:name|id|number))?"
)
ORDINAL = r"(?:first|second|third|fourth|fifth|sixth|seventh|eighth|ninth|tenth|\d+(?:st|nd|rd|th))"
WISH = r"(?:choices?|prefs?|preferences?|ranks?|rankings?|picks?|wish(?:es)?|priority)"
CHOICE = re.compile(rf"{ORDINAL}(?:[ _]?{WISH})?|(?:\d+\.? ?|ranked )?{WISH}(?:[ _#]*\d+)?")
DOUBT_FROM = 8  # people, with whom a first row that shares no choice is more likely a header than chance


def people_rows(text: Text, rows: list[Row], header: bool | None) -> list[Row]:
    """The people's rows, without the titles and the header."""
    start = next((at for at, (_, row) in enumerate(rows) if len(row) > 1), 0)
    if header is not False:
        # A title may hold a separator, so a sure header is sought a little further down too.
        sure = (at for at, (_, row) in enumerate(rows[: start + 3]) if len(row) > 1 and _names_choices(row))
        start = next(sure, start)
        header = header or _is_header(text, rows[start], rows[start + 1 :])
    body = rows[start + header :]
    if not body:
        raise text.error(rows[-1][0], "there is a header, but no person below it")
    longest = max(len(row[0].split()) for _, row in body)
    for line, row in reversed(rows[:start]):
        if header or len(row[0].split()) > longest:
            text.note_title(line, " ".join(row))
        else:
            text.note(line, f"{quoted(row[0])} was taken as a person with no choices; start a title with '# '")
            body.insert(0, (line, row))
    return _chosen_columns(text, rows[start], body) if header else body


def _chosen_columns(text: Text, header: Row, body: list[Row]) -> list[Row]:
    """Where the header shows which columns are choices, the others, such as addresses and comments, are left out."""
    line, names = header
    choices = [at for at, name in enumerate(names) if at and CHOICE.fullmatch(key(name))]
    if not choices or len(choices) == len(names) - 1:
        return body
    named = [at for at, name in enumerate(names) if name and PERSON.fullmatch(key(name))]
    kept = [(named or [0])[0], *choices]
    left = ", ".join(quoted(name) for at, name in enumerate(names) if at not in kept)
    text.note(line, f"only the person and the choices were read, and not the columns {left}")
    for at, row in body:
        if len(row) > len(names):
            raise text.error(at, f"this row has {len(row)} cells, but the header has {len(names)}")
    return [(at, trimmed([(row + [""] * len(names))[column] for column in kept]) or [""]) for at, row in body]


def _names_choices(row: list[str]) -> bool:
    return all(CHOICE.fullmatch(key(cell)) for cell in row[1:]) and (
        len(row) > 2 or bool(PERSON.fullmatch(key(row[0])))
    )


def _is_header(text: Text, first: Row, rest: list[Row]) -> bool:
    line, (corner, *names) = first
    chosen = [key(cell) for _, row in rest for cell in row[1:]]
    shared = set(map(key, names)) & set(chosen)
    if not shared and (_names_choices(first[1]) or sum(bool(CHOICE.fullmatch(key(name))) for name in names) > 1):
        return True
    stem = key(names[0])[:-1] if len(names) > 1 else ""
    in_order = stem and list(map(key, names)) == [f"{stem}{at + 1}" for at in range(len(names))]
    if in_order and rest and not any(choice.startswith(stem) for choice in chosen):
        text.note(line, "this row was taken as a header; if it is a person, pass --no-header")
        return True
    counted = names == [str(at + 1) for at in range(len(names))]
    if PERSON.fullmatch(key(corner)) and names and (counted or not shared):
        ranks = {"", *(str(at + 1) for at in range(len(names)))}
        if len(names) > 1 and set(chosen) <= ranks and not any(re.search(r"1$", name) for name in names):
            raise text.error(
                line, "the columns seem to be items, and the cells their ranks; list each person's items, best first"
            )
        return True
    if len(names) > 1 and not shared and len(rest) >= DOUBT_FROM and 3 * len(set(chosen)) < len(chosen):
        raise text.error(
            line, "nobody shares a choice with this row, so it may be a header; pass --header or --no-header"
        )
    if names and rest and not shared:
        text.note(line, f"{quoted(corner)} was taken as a person; if this is a header or a title, pass --header")
    return False
