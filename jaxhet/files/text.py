"""Text, names and numbers as people, Windows and spreadsheets write them. Every file that a user gives comes here."""

import decimal
import math
import os
import re
import unicodedata
from collections.abc import Iterable

import charset_normalizer

from jaxhet.core.status import unknown_name

MAX_BYTES = 10_000_000
# A column with one of these headings is text, even if it holds numbers.
LABELS = ("label", "name", "scenario", "note", "notes", "comment", "description", "source")

_UTF_8 = ["ascii", "utf_8"]
# A table has too few words to tell one single-byte code page from another, so only the commonest are candidates.
_ENCODINGS = [*_UTF_8, "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "cp932", "latin_1"]
# The library's default of 0.2 suits prose. Tables dense with symbols score up to 2.4, and UTF-16 read as UTF-8 3.7.
_MAX_CHAOS = 3.0
NAME_THE_ENCODING = "name the file's encoding with encoding= or --encoding, or save it as UTF-8."
ZIP = b"PK\x03\x04"
_NOT_TEXT = {
    ZIP: "is a workbook or an archive, not text. Save it as text, in UTF-8.",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted workbook. Save the sheet as CSV, or as .xlsx with no password.",
    b"<stata_dta>": "is a Stata data set. Write it as text, with `export delimited`.",
    b"%PDF": "is not a text file, but a PDF. Save the table as CSV.",
    b"\x89PNG": "is not a text file, but a picture. Save the table as CSV.",
    b"\x93NUMPY": "is a NumPy array. Write it as text, with numpy.savetxt and a header.",
}
_DATE = re.compile(r"\d+([-/.])\d+\1\d+([ T][\d:.+Z-]+)?|\d{4}[-/]\d{2,4}|0\d/\d+|\d+/0\d")
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # around text that was copied from Markdown
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '\u2019][0-9]{3})+(\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '\u2019][0-9]{3})+(,[0-9]*)?"),
}


class FileError(ValueError):
    """A file that cannot be read as it stands. The message names the place and the remedy."""


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_BYTES) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    if len(data) > limit:
        raise FileError(f"{path} is larger than the limit of {limit / 1e6:g} MB. Split it, or pass arrays in Python.")
    return data


def decode(path: str | os.PathLike[str], data: bytes, encoding: str | None = None) -> str:
    """The text of a file, with lines that end in a newline. The encoding is detected unless it is given."""
    for start, problem in _NOT_TEXT.items():
        if data.startswith(start):
            raise FileError(f"{path} {problem}")
    try:
        text = data.decode(encoding or _detect_encoding(data))
    except LookupError:
        raise FileError(f"Unknown encoding {encoding!r}. Name one such as utf-8, cp1252 or mac-roman.") from None
    except UnicodeError:
        raise FileError(f"{path} is not valid {encoding or 'text'}. If it is whole, {NAME_THE_ENCODING}") from None
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise FileError(f"{path} is not a text file. If it should be, {NAME_THE_ENCODING}")
    text = re.sub(r"\r+\n|\r", "\n", text.translate(_INVISIBLE))
    return _FENCE.sub("", text)


def _detect_encoding(data: bytes) -> str:
    """The least garbled reading, with UTF-8 first: ranked as prose, Greek letters and minus signs would lose."""
    matches = charset_normalizer.from_bytes(
        data, threshold=_MAX_CHAOS, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    ranked = sorted(matches, key=lambda one: (one.encoding not in _UTF_8, one.chaos, _ENCODINGS.index(one.encoding)))
    if not ranked:
        raise UnicodeError
    return ranked[0].encoding


def fold(name: str) -> str:
    """A name without its letter case, and with spaces and hyphens as underscores."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def find_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` spells: itself, or the only one that differs from it just by `fold`."""
    known = list(known)
    if name in known:
        return name
    folded = fold(name)
    matches = [other for other in known if fold(other) == folded]
    return matches[0] if len(matches) == 1 else None


def match_name(kind: str, name: str, known: Iterable[str]) -> str:
    """As `find_name`, but a name that spells none is an error with a suggestion."""
    known = list(known)
    match = find_name(name, known)
    if match is None:
        raise ValueError(unknown_name(kind, shorten(name), known))
    return match


def shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def readings(text: str) -> dict[str, float]:
    """The finite number that `text` is under each decimal mark that makes it one.

    "0,5" gives {",": 0.5}; "1,500" gives {".": 1500, ",": 1.5}; "12%" and "3/25" give 0.12 under both; "n/a" gives {}.
    """
    if "." in text and _PLAIN.fullmatch(text) and not _GROUPED[","].fullmatch(text):  # nearly every cell
        return {".": float(text)} if math.isfinite(float(text)) else {}
    if not text.isascii():
        text = re.sub("[\u2212\u2013]", "-", re.sub(r"\s", " ", text))
        text = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
        text = unicodedata.normalize("NFKC", text) if re.fullmatch("[\u00bc-\u00be\u2150-\u215e]", text) else text
    text = text.strip().removeprefix("'").replace("\u2044", "/")
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if text.count("/") == 1 and not _DATE.fullmatch(text) and not re.search(r"\d \d", text):
        above, below = map(readings, text.split("/"))
        ratios = {mark: above[mark] / below[mark] for mark in above if below.get(mark)}
        return {mark: ratio for mark, ratio in ratios.items() if math.isfinite(ratio)}
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    found = {}
    for mark, other in (".,", ",.") if len(text) <= 100 else ():
        digits = re.sub(f"[{other} '\u2019]", "", text) if _GROUPED[mark].fullmatch(text) else text
        if other not in digits and _PLAIN.fullmatch(digits := digits.replace(mark, ".")):
            value = float(digits)
            if math.isfinite(value):
                found[mark] = float(decimal.Decimal(repr(value)).scaleb(-2)) if percent else value
    return found


def looks_numeric(text: str) -> bool:
    """Whether `text` is a number or was meant as one, like "(0.1)", "0.95*", "$3" and "1.5 pp". A date is not."""
    if readings(text):
        return True
    if _DATE.fullmatch(text) or text.startswith("#") or len(text) > 100:
        return False
    return re.fullmatch(r"[\W\d]*\d[\W\d]*([eEdD][+-]?\d+\W*)?|\W*\d*[.,]\d+\W*[^\W\d]{1,3}", text) is not None


def parse_number(text: str) -> float:
    """One number on its own, with a decimal point or, where that cannot be mistaken, a decimal comma."""
    found = readings(text)
    if not found:
        raise ValueError(f"{shorten(text)!r} is not a number.")
    if len(set(found.values())) > 1 and "," in text:
        raise ValueError(f"{text!r} may be {found[',']:g} or {found['.']:g}. Write it with a decimal point.")
    return found.get(".", found.get(",", math.nan))
