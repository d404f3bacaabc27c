"""Tell a table's titles and header from its rows."""

from collections import Counter

from ..text.cells import Cells, Row, trimmed
from ..text.decoder import Text
from ..text.numbers import is_number, numbered


def find_body(text: Text, cells: Cells) -> tuple[Row | None, list[Row]]:
    """Set the titles aside. The header is the last row of words above the first full row that holds numbers."""
    rows = cells.rows
    counts = Counter(len(trimmed(row)) for _, row in rows[::-1] if is_number(trimmed(row)[-1]))
    if not counts:
        raise text.error(
            rows[-1][0], "no row ends in a number; put the labels first, drop other columns, and check the separator"
        )
    width = counts.most_common(1)[0][0]

    def is_data(at: int) -> bool:
        row = trimmed(rows[at][1])
        if len(row) < 2:
            return is_number(row[0])
        return any(map(is_number, row[1:])) or (is_number(row[0]) and cells.separator != " ")

    def is_title(at: int) -> bool:
        """It has a number in it, such as a year, but what follows shows that it is no row of the table."""
        row, below = trimmed(rows[at][1]), rows[at + 1 : at + 2]
        if is_number(row[0]) or not row[0] or not below:
            return False
        if len(row) != width and cells.separator == " ":
            return not is_number(row[1]) or is_number(below[0][1][0]) or not is_data(at + 1)
        headed = not is_data(at + 1) and len(trimmed(below[0][1])) >= max(width - 1, 2) and at + 2 < len(rows)
        return headed and len(row) != width

    start = next((at for at in range(len(rows)) if is_data(at) and not is_title(at)), len(rows) - 1)
    above, body = rows[:start], [(line, row[: max(width, len(trimmed(row)))]) for line, row in rows[start:]]
    header = (above[-1][0], trimmed(above[-1][1])) if above else None
    if header and len(header[1]) not in (width, width - (not is_number(body[0][1][0]))):
        if cells.separator != " " and len(header[1]) > 1 and len(body[0][1]) == width:
            raise text.error(header[0], f"the header has {len(header[1])} cells, but the rows below have {width}")
        header = None
    for line, row in above[: len(above) - bool(header)]:
        if len(trimmed(row)) >= max(width, 2) and cells.separator != " ":
            raise text.error(
                above[-1][0], f"this row has no number, and line {line} is a header already; start a title with '# '"
            )
        text.note_title(line, " ".join(trimmed(row)))
    for line, row in body:
        # Above numeric labels, a header may lack its corner.
        if len(row) != width and not (line == body[0][0] and not header and _lacks_corner(body, width)):
            raise text.error(line, f"this row has {len(row)} cells, but the others have {width}")
    if len(body[0][1]) != width:
        return body[0], body[1:]
    return header, body


def _lacks_corner(body: list[Row], width: int) -> bool:
    first, labels = body[0][1], [row[0] for _, row in body[1:]]
    return len(first) == width - 1 > 1 and counts_up(first) and (counts_up(labels) or not is_number(labels[0]))


def counts_up(words: list[str]) -> bool:
    return len(words) > 1 and words in (numbered(len(words)), ["0", *numbered(len(words) - 1)])
