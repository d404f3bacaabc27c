"""PrefLib's soc, soi, toc, toi and cat files, with the present header or the one used before 2022."""

import re

from ..text.decoder import MOST_NAMES, Text, key, quoted
from .preferences import Preferences, Ranking

SUFFIXES = (".soc", ".soi", ".toc", ".toi", ".cat")
HEADER = re.compile(r"\s*#\s*(number alternatives|number voters|data type|alternative name\s+\S+?)\s*:(.*)", re.I)
ORDER = re.compile(r"\s*[0-9]+\s*:[\s0-9,{}]*")
PLACE = re.compile(r"\s*(?:\{([^{}]*)\}|([^{},]*))\s*(?:,|$)")

Order = tuple[int, str, str]  # the line, the count of voters, and their ranking


def is_preflib(text: Text) -> bool:
    first, second = (line.strip() for _, line in (text.lines * 2)[:2])
    old = first.isdecimal() and re.match(r"[01]\s*,", second) and len(first) < 8 and int(first) + 1 < len(text.lines)
    totals = old and re.fullmatch(r"\s*\d+\s*,\s*\d+\s*,\s*\d+\s*", text.lines[int(first) + 1][1])
    return bool(totals) or text.path.lower().endswith(SUFFIXES) or any(HEADER.match(line) for _, line in text.lines)


def read_preflib(text: Text) -> Preferences:
    """People are numbered from 1 in file order, and items go by the numbers that the file gives them."""
    old = next((line for _, line in text.lines if re.match(r"\s*[#0-9]", line)), "").strip().isdecimal()
    titles, voters, orders = (_old_header if old else _header)(text)
    rankings: dict[str, Ranking] = {}
    lines, entries, listed = {}, 0, dict(titles)
    for line, word, order in orders:
        count, ranking = text.count(line, word, "the count of voters"), _ranking(text, line, order, listed)
        entries += count * sum(map(len, ranking))
        text.check_size(line, len(rankings) + count, "people", MOST_NAMES)
        text.check_size(line, entries, "choices")
        for _ in range(count):
            person = str(len(rankings) + 1)
            rankings[person], lines[person] = ranking, line
        titles.update({item: "" for tie in ranking for item in tie if item not in titles})
    if not rankings or voters not in (None, len(rankings)):
        said = "" if voters is None else f", but the header says {voters}"
        raise text.error(text.lines[-1][0], f"the file has {len(rankings)} voters{said}; it may be cut short")
    return Preferences(text, rankings, lines, titles, numbered=True)


def _header(text: Text) -> tuple[dict[str, str], int | None, list[Order]]:
    names, size, voters, orders = {}, 0, None, []
    for line, content in text.lines:
        field = HEADER.match(content)
        name, value = (key(field[1]), field[2].strip()) if field else ("", "")
        if name == "number alternatives":
            size = text.count(line, value, "the number of alternatives", 1)
        elif name == "number voters":
            voters = text.count(line, value, "the number of voters")
        elif name == "data type" and f".{value.lower()}" not in (*SUFFIXES, "."):
            raise text.error(line, f"the data type is {quoted(value)}; only soc, soi, toc, toi and cat hold rankings")
        elif name.startswith("alternative name"):
            names[str(text.count(line, name.split()[-1], "an alternative's number"))] = value
        elif ORDER.fullmatch(content):
            count, _, order = content.partition(":")
            orders.append((line, count, order))
        elif line == text.lines[0][0] and not re.match(r"\s*[#0-9]", content):
            text.note_title(line, content.strip())
        elif not content.lstrip().startswith("#"):
            raise text.error(
                line, f"expected a count and a ranking by number, such as '3: 1,{{2,4}}', not {quoted(content)}"
            )
    first = 0 if "0" in names else 1
    return {str(at): names.get(str(at), "") for at in range(first, first + size)} or names, voters, orders


def _old_header(text: Text) -> tuple[dict[str, str], int | None, list[Order]]:
    lines = text.lines[next(at for at, (_, line) in enumerate(text.lines) if line.strip().isdecimal()) :]
    size = text.count(*lines[0], "the number of alternatives", 1)
    rows = [(line, *content.partition(",")[::2]) for line, content in lines[1:]]
    if len(rows) <= size:
        raise text.error(lines[-1][0], f"the file ends before its {size} alternatives and its count of voters")
    titles = {str(text.count(line, word, "an alternative's number")): name.strip() for line, word, name in rows[:size]}
    line, voters, rest = rows[size]
    if len(titles) < size or not re.fullmatch(r"\s*\d+\s*,\s*\d+\s*", rest):
        raise text.error(line, f"expected three counts here, after {size} alternatives with different numbers")
    return titles, text.count(line, voters, "the number of voters"), rows[size + 1 :]


def _ranking(text: Text, line: int, order: str, listed: dict[str, str]) -> Ranking:
    ranking, seen, at, order = [], set(), 0, order.strip()
    while at < len(order):
        place = PLACE.match(order, at)
        if not place:
            raise text.error(line, "the braces of a tie do not match")
        words = (place[1].split(",") if place[1].strip() else []) if place[2] is None else [place[2]]
        tie = [str(text.count(line, word, "a choice")) for word in words]
        for item in tie:
            if listed and item not in listed:
                raise text.error(line, f"unknown choice {item}: the header lists {len(listed)} alternatives without it")
            if item in seen:
                raise text.error(line, f"alternative {item} is ranked twice")
            seen.add(item)
        ranking += [tie] if tie else []
        at = place.end()
    return ranking
