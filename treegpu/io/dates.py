"""Dates and times as people, loggers and spreadsheets write them."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

from dateutil import parser

from treegpu.errors import InputError

_EXCEL_START = datetime(1899, 12, 30)
_TWO_FIRST = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)")
_MIDNIGHT = re.compile(r"(?<=[ T])24:00(:00)?")
# dateutil would give this offset the opposite sign, as POSIX does.
ZONE = re.compile(
    r"(?<![a-z])(?:UTC|GMT) ?(?:([-+−]) ?(\d\d?)(?::?(\d\d)|[.,](\d+))?)?(?![a-z\d])", re.IGNORECASE
)


def stated_offset_h(text: str) -> float | None:
    """The offset in words such as UTC-3, GMT+05:30 or UTC."""
    if not (found := ZONE.search(text)):
        return None
    hours = float(f"{found[2] or 0}.{found[4] or 0}") + int(found[3] or 0) / 60
    return hours if found[1] in ("+", None) else -hours


def zoned_time(text: str) -> datetime:
    """The value of the key ``time``."""
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = None
    if time is None or time.tzinfo is None:
        raise InputError(f"time={text} is no time with a zone; write it as 2020-06-01T10:30Z.")
    return time


def parse_times(
    texts: Sequence[str], lines: Sequence[int], source: str, order: str | None
) -> list[datetime]:
    """A column of dates. Whether 01/02/2024 is ``dmy`` or ``mdy`` must be clear or be given."""
    texts = [" ".join(unicodedata.normalize("NFKC", text).split()).lstrip("'") for text in texts]
    short = list(filter(None, map(_TWO_FIRST.match, texts)))
    if order is None and (unclear := [own for own in short if own[1].zfill(2) != own[3].zfill(2)]):
        if any(int(own[1]) > 12 or own[2] == "." for own in short):
            order = "dmy"
        elif any(int(own[3]) > 12 for own in short):
            order = "mdy"
        else:
            raise InputError(
                f"{source} has the date {unclear[0][0]}, whose day may be first or second; "
                "set station.date_order to dmy or mdy."
            )
    found = []
    for line, text in zip(lines, texts, strict=True):
        try:
            found.append(_parsed(text, order))
        except (ValueError, OverflowError, parser.UnknownTimezoneWarning) as error:
            raise InputError(
                f"{source} has {text or 'nothing'} for a time at line {line}; write it as "
                "2024-02-01 13:00."
            ) from error
    return found


def _parsed(text: str, order: str | None) -> datetime:
    if (offset := stated_offset_h(text)) is not None:
        rest = ZONE.sub("", text).replace("()", "").strip(" ,")
        return _parsed(rest, order).replace(tzinfo=timezone(timedelta(hours=offset)))
    if re.fullmatch(r"\d{5}([.,]\d*)?", text):
        return _EXCEL_START + timedelta(minutes=round(1440 * float(text.replace(",", "."))))
    if short := _TWO_FIRST.match(text):
        day, month = (short[3], short[1]) if order == "mdy" else (short[1], short[3])
        year = short[4] if len(short[4]) == 4 else datetime.strptime(short[4], "%y").year
        text = f"{year}-{month:0>2}-{day:0>2}{text[short.end() :]}"
    text, late = _MIDNIGHT.subn("00:00", re.sub(r"^(\d{8})(\d\d)$", r"\1 \2:00", text))
    try:
        return datetime.fromisoformat(text) + timedelta(days=late)
    except ValueError:
        with warnings.catch_warnings():
            warnings.simplefilter("error", parser.UnknownTimezoneWarning)
            # Whatever the text leaves out would differ between the two.
            first, second = (parser.parse(text, default=datetime(2000 + k, k, k)) for k in (1, 2))
    if first != second:
        raise ValueError("the date is incomplete")
    return first + timedelta(days=late)
