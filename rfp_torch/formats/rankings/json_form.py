"""Preferences in JSON: an object from people to their choices, a list of such lists, or a list of records."""

import json
import re
from collections import Counter
from functools import partial
from typing import Any

from ..text.cells import Row
from ..text.decoder import Text, key, quoted
from ..text.numbers import numbered
from .columns import names_person
from .headers import RANK, rank_of


def is_json(text: Text) -> bool:
    return text.path.lower().endswith((".json", ".jsonl")) or bool(
        re.match(r'\s*(?:\{\s*(?:"|$)|\[\s*(?:[\[{]|$))', text.lines[0][1])
    )


def json_rows(text: Text) -> tuple[Row | None, list[tuple[int, list[Any]]]]:
    """As a table. Records have a header; otherwise each row is a person and their ties."""
    first = text.lines[0][0]

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in pairs).items():
            if count > 1:
                raise text.error(first, f"{quoted(name)} is in one object twice; keep one")
        return dict(pairs)

    load = partial(json.loads, object_pairs_hook=distinct, parse_int=str, parse_float=str, parse_constant=str)
    lined = len(text.lines) > 1 and all(line.startswith("{") and line.rstrip().endswith("}") for _, line in text.lines)
    try:
        tree = [load(line) for _, line in text.lines] if lined else load("\n".join(line for _, line in text.lines))
    except json.JSONDecodeError as error:
        raise text.error(text.lines[error.lineno - 1][0], f"this is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise text.error(first, "this JSON is nested too deeply") from None
    if (
        isinstance(tree, dict)
        and len(tree) == 1
        and re.fullmatch(r"pref\w*|rankings|choices|responses|people|students|data", key(*tree))
    ):
        tree = next(iter(tree.values()))
    if not tree or not isinstance(tree, dict | list):
        raise text.error(first, 'expected an object such as {"Ann": ["Maps", "Chess"]}')
    if isinstance(tree, list) and all(isinstance(record, dict) for record in tree):
        names = list(dict.fromkeys(name for record in tree for name in record))
        lists = [name for name in names if any(isinstance(record.get(name), list | dict) for record in tree)]
        if not lists:
            return (first, names), [(first, [str(record.get(name) or "") for name in names]) for record in tree]
        plain = [name for name in names if name not in lists]
        people = [name for name in plain if names_person(key(name))] or plain
        if len(lists) > 1 or not people:
            raise text.error(first, "each record needs a person, and one list of choices")
        text.note(first, f"people from {quoted(people[0])}; choices from {quoted(lists[0])}")
        return None, [
            (first, [str(record.get(people[0]) or ""), *_ties(text, record.get(lists[0]))]) for record in tree
        ]
    named = tree.items() if isinstance(tree, dict) else zip(numbered(len(tree)), tree)
    return None, [(first, [person.strip(), *_ties(text, choices)]) for person, choices in named]


def _ties(text: Text, choices: Any) -> list[list[str]]:
    if isinstance(choices, dict) and all(
        isinstance(rank, str) and RANK.fullmatch(key(rank)) for rank in choices.values()
    ):
        ranks = sorted({rank_of(key(rank)) for rank in choices.values()})
        return [[item for item, own in choices.items() if rank_of(key(own)) == rank] for rank in ranks]
    listed = [] if choices is None else [choices] if isinstance(choices, str) else choices
    ties: list[list[Any]] = (
        [tie if isinstance(tie, list) else [tie] for tie in listed if tie is not None]
        if isinstance(listed, list)
        else [[None]]
    )
    if not all(isinstance(name, str) for tie in ties for name in tie):
        raise text.error(
            text.lines[0][0], f"{quoted(json.dumps(choices))} is not a list of names, with a list for each tie"
        )
    return [[name.strip() for name in tie] for tie in ties]
