"""What the readers of preferences return."""

from dataclasses import dataclass, field

from ..text.decoder import Text

Ranking = list[list[str]]  # ties, best first


@dataclass(frozen=True)
class Preferences:
    """`rankings` and `lines` are by person. `titles` has every item, with its longer name if the file gives one."""

    text: Text
    rankings: dict[str, Ranking]
    lines: dict[str, int]
    titles: dict[str, str] = field(default_factory=dict)
    numbered: bool = False  # the file lists its items, and they go by their numbers
