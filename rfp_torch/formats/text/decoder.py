"""The one decoder: any text file, as people save them, becomes lines, and any complaint names the file and the line."""

import codecs
import os
import re
import unicodedata
from dataclasses import dataclass, field

from ..errors import FormatError
from .foreign import refuse_foreign

MOST_BYTES = 2**29
MOST_ENTRIES = 25_000_000  # of a matrix, of a polytope's rows, or of all rankings together
MOST_NAMES = 1_000_000  # people, items, rows or columns
# UTF-32's mark begins with UTF-16's, so it goes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
COMMENT = re.compile(r'\s*(?:"?#(?:[\s#]|$)|```)')
CYRILLIC = re.compile(rb"[\xa8\xb8\xc0-\xff]{3,}")  # whole words of these bytes occur in no Western language
ZIP = b"PK\x03\x04"
# Marks left by joining files, the end-of-file mark of DOS, and the spaces and signs that word processors put in.
TIDY = {0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-"}


@dataclass
class Text:
    """`lines` holds the number and text of each line that is not blank. `notes` are guesses, for the user to see."""

    path: str
    lines: list[tuple[int, str]]
    notes: list[str] = field(default_factory=list)
    separator: str | None = None  # where it is known, as for a workbook's cells

    def uncommented(self) -> list[tuple[int, str]]:
        return [(number, line) for number, line in self.lines if not COMMENT.match(line)]

    def error(self, line: int, cause: str) -> FormatError:
        return FormatError(f"{self.path}, line {line}: {cause}")

    def note(self, line: int, guess: str) -> None:
        self.notes.append(f"{self.path}, line {line}: {guess}")

    def note_title(self, line: int, title: str) -> None:
        self.note(line, f"{quoted(title)} was taken as a title")

    def count(self, line: int, word: str, what: str, least: int = 0, most: int = MOST_NAMES) -> int:
        """A whole number, checked before anything of that size is allocated."""
        word = word.strip()
        if re.fullmatch(r"[0-9](?:\.[0-9]{1,20})?[eE]\+?[0-9]{1,2}", word) and float(word).is_integer():
            word = f"{float(word):.0f}"
        match = re.fullmatch(r"\+?([0-9]+?)(?:[.,]0{1,2})?", word)
        if not match:
            raise self.error(line, f"{what} must be a whole number of at least {least}, not {quoted(word)}")
        if len(match[1]) > 18 or int(match[1]) > most:
            raise self.error(line, f"{what} is {quoted(word)}, past the limit of {most:,}")
        if int(match[1]) < least:
            raise self.error(line, f"{what} must be at least {least}, not {match[1]}")
        return int(match[1])

    def check_size(self, line: int, size: int, what: str, most: int = MOST_ENTRIES) -> None:
        if size > most:
            raise self.error(line, f"that makes {size:,} {what}, past the limit of {most:,}")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        # A pipe has no size, so it is read in pieces.
        size, pieces = os.fstat(file.fileno()).st_size, []
        while size <= MOST_BYTES and (piece := file.read(2**22)):
            pieces.append(piece)
            size = max(size, sum(map(len, pieces)))
    if size > MOST_BYTES:
        raise FormatError(f"{path} is larger than the limit of {MOST_BYTES >> 20} MiB")
    return b"".join(pieces)


def read_text(path: str | os.PathLike[str], data: bytes | None = None) -> Text:
    data = read_bytes(path) if data is None else data
    refuse_foreign(path, data)
    if data.startswith(ZIP):
        raise FormatError(f"{path} is a workbook or an archive; unpack it, or save it as text")
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), None) or _guess(data)
    foreign = 0
    try:
        content = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise FormatError(f"{path} is cut short or damaged at byte {error.start}: it is not {encoding}") from None
        (content, encoding), foreign = _mend(data), data.count(b"\n", 0, error.start) + 1
    content = content if content.isascii() and "\x1a" not in content else tidied(content)
    lines = (
        content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in content else content
    ).split("\n")
    text = Text(
        os.fspath(path), [(number, line) for number, line in enumerate(lines, 1) if line and not line.isspace()]
    )
    if foreign:
        text.note(foreign, f"this is not UTF-8, so it was read as {encoding}; if names look wrong, save it as UTF-8")
    if "\0" in content:
        raise text.error(next(n for n, line in text.lines if "\0" in line), "this is binary data, not text")
    if not text.lines:
        raise FormatError(f"{path} is empty")
    return text


def _mend(data: bytes) -> tuple[str, str]:
    """The text and its code page, which serves throughout, or for the stray bytes of a file that is mostly UTF-8."""
    cyrillic = 2 * sum(map(len, CYRILLIC.findall(data))) > len(re.findall(rb"[\x80-\xff]", data))
    page = "Windows-1251" if cyrillic else "Windows-1252"
    # Latin-1 fills the bytes that the code page leaves out, so names in any other stay distinct.
    table = {0xDC00 + byte: bytes([byte]).decode(page, "ignore") or chr(byte) for byte in range(128, 256)}
    mixed, plain = (data.decode(encoding, "surrogateescape") for encoding in ("utf-8", "ascii"))
    mostly_utf8 = len(plain) - len(mixed) > len(re.findall("[\udc80-\udcff]", mixed))
    return (mixed if mostly_utf8 else plain).translate(table), page


def tidied(content: str) -> str:
    return unicodedata.normalize("NFC", content.translate(TIDY))


def _guess(data: bytes) -> str:
    """UTF-16 with no mark shows as a zero in every other byte."""
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if 4 * max(even, odd) > len(data[:400]) and 4 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def key(name: str) -> str:
    """Names that differ only in letter case, width, spacing or a full stop are the same name."""
    folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")
    return folded[:-2] if folded.endswith(".0") and folded[:-2].isdecimal() else folded  # as pandas writes 2


def quoted(word: str) -> str:
    return repr(word if len(word) <= 40 else word[:40] + "…")
