"""Tell the titles and the header of a table of rankings from its people."""

import re

from ..text.cells import Row
from ..text.decoder import Text, key, quoted

PERSON = re.compile(
    r"|#|id|who|(?:full )?names?|(?:person|people|student|agent|applicant|participant|voter|employee|reviewer|member|"
    r"user|roommate|resident|candidate)s?(?:[ _]?(?:name|id|number))?"
)
PLACES = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth")
ORDINAL = rf"(?:{'|'.join(PLACES)}|\d{{1,4}}(?:st|nd|rd|th))"
WISH = r"(?:choices?|prefs?|preferences?|ranks?|rankings?|picks?|wish(?:es)?|priority)"
CHOICE = re.compile(rf"{ORDINAL}(?:[ _]?{WISH})?|(?:\d+\.? ?|ranked )?{WISH}(?:[ _#]*\d+)?")
WANTED = rf"(?:{WISH}|options?|projects?|topics?|items?)"
RANK = re.compile(rf"(?:{WISH}[ #]*|#)?(?:{ORDINAL}|\d{{1,4}})(?: ?{WISH})?(?: ?[(-] ?[a-z ]+\)?)?")  # as a cell
STAMP = re.compile(
    r"time ?stamp|zeitstempel|horodateur|marca temporal|(?:start|completion|last modified) time|submitted(?: at| on)?"
)
# Columns that are about a person or their answer, and are no choice.
OTHER = re.compile(
    rf"\b(?:{STAMP.pattern}|e-?mail|username|phone|comments?"
    r"|remarks?|notes?|reasons?|why|anything else|feedback|total points)\b"
    r"|^(?:date|time|score|year|age|class|group|cohort|semester|gender|department|programme|consent)$|^points - "
)
LAST = 10**6
DOUBT_FROM = 8  # people, with whom a first row that shares no choice is more likely a header than chance


def header_and_body(text: Text, rows: list[Row], header: bool | None) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the people's rows, without the titles."""
    start = next((at for at, (_, row) in enumerate(rows) if len(row) > 1), 0)
    if header is not False:
        # A title may hold a separator, so a sure header is sought a little further down too.
        sure = (
            at
            for at, (_, row) in enumerate(rows[: start + 3])
            if len(row) > 1 and (_names_choices(row) or is_form(row))
        )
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
    return rows[start] if header else None, body


def is_form(row: list[str]) -> bool:
    """Whether these are the heads of a form's export."""
    return (
        any(STAMP.fullmatch(key(cell)) for cell in row) or sum(bool(re.search(r".\[.+\]$", cell)) for cell in row) > 1
    )


def ordinal_of(name: str) -> int | None:
    """The place that a column's name gives its choices, as in "Your second favourite" or "Choice 2 (optional)"."""
    words = key(name).replace("_", " ")
    if (
        OTHER.search(words)
        or PERSON.fullmatch(words)
        or (re.search(r"\bname$", words) and not re.search(WANTED, words))
    ):
        return None
    for scope in (*re.findall(r"\[(.+)\]$", words), words):
        if found := re.search(rf"\b{ORDINAL}\b", scope):
            return rank_of(found[0])
        if found := re.search(rf"{WANTED}[ #.:]*(?:no\.? ?)?(\d{{1,3}})\b|\b(\d{{1,3}})\.? ?{WISH}", scope):
            return int(found[1] or found[2])
    return (
        1
        if re.search(rf"\bfavou?rite|\btop {WANTED}", words)
        else LAST
        if re.search(r"back-? ?up|reserve|fall-?back", words)
        else None
    )


def rank_of(word: str) -> int:
    digits = re.search(r"\d+", word)
    return int(digits[0]) if digits else next(at for at, name in enumerate(PLACES, 1) if name in word)


def _names_choices(row: list[str]) -> bool:
    return all(CHOICE.fullmatch(key(cell)) for cell in row[1:]) and (
        len(row) > 2 or bool(PERSON.fullmatch(key(row[0])))
    )


def _is_header(text: Text, first: Row, rest: list[Row]) -> bool:
    line, (corner, *names) = first
    chosen = [key(cell) for _, row in rest for cell in row[1:]]
    shared = set(map(key, names)) & set(chosen)
    worded = [name for name in names if not RANK.fullmatch(key(name))]
    if not shared and (_names_choices(first[1]) or sum(bool(CHOICE.fullmatch(key(name))) for name in names) > 1):
        return True
    heads = [key(name) for name in first[1] if name]
    if not shared and any(map(PERSON.fullmatch, heads)) and any(re.fullmatch(WISH, head) for head in heads):
        return True
    if is_form(first[1]) or (
        not shared and len({ordinal_of(name) for name in worded} - {None}) > 1 and len(worded) > 1
    ):
        return True
    # Words above nothing but ranks: a grid's items, or the heads of long form.
    below = [[key(row[at]) for _, row in rest if row[at:] and row[at]] for at in range(1, len(names) + 1)]
    ranked = [bool(cells) and all(map(RANK.fullmatch, cells)) for cells in below]
    if (
        len(worded) == len(names)
        and not shared
        and any(ranked)
        and (len(rest) > 1 or PERSON.fullmatch(key(corner)))
        and (sum(ranked) < len(names) or {"1", "1st"} & set(chosen))
    ):
        return True
    stem = key(names[0])[:-1] if len(names) > 1 else ""
    in_order = stem and list(map(key, names)) == [f"{stem}{at + 1}" for at in range(len(names))]
    if in_order and rest and not any(choice.startswith(stem) for choice in chosen):
        text.note(line, "this row was taken as a header; if it is a person, pass --no-header")
        return True
    counted = names == [str(at + 1) for at in range(len(names))]
    if PERSON.fullmatch(key(corner)) and names and (counted or not shared):
        return True
    if len(names) > 1 and not shared and len(rest) >= DOUBT_FROM and 3 * len(set(chosen)) < len(chosen):
        raise text.error(
            line, "nobody shares a choice with this row, so it may be a header; pass --header or --no-header"
        )
    if names and rest and not shared:
        text.note(line, f"{quoted(corner)} was taken as a person; if this is a header or a title, pass --header")
    return False
