"""What the user tells the reader to settle a doubt, and what the reader tells the user in return."""

import codecs
from collections.abc import Mapping
from typing import NamedTuple

from admbpy.errors import InputError

SETTINGS = ("date_order", "decimal", "encoding")
DATE_ORDERS = ("dmy", "mdy", "ymd")
_DECIMAL_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}


class Notice(NamedTuple):
    """A warning about the input. ``kind`` is "dropped_rows", "unread_data" or "data"."""

    kind: str
    message: str


class Settings(NamedTuple):
    """Checked answers to what a file may leave open. None leaves the answer to the file."""

    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def check_settings(given: Mapping[str, object] | None) -> Settings:
    """Pick out and check the keys in ``SETTINGS``. Any others belong to the model."""
    found = {key: str(given[key]).strip().lower() for key in SETTINGS if given and given.get(key) is not None}
    if found.get("date_order", "dmy") not in DATE_ORDERS:
        raise InputError(f"date_order must be dmy, mdy or ymd, not '{found['date_order']}'.")
    if "decimal" in found:
        if found["decimal"] not in _DECIMAL_MARKS:
            raise InputError(f"decimal must be '.' or ',', not '{found['decimal']}'.")
        found["decimal"] = _DECIMAL_MARKS[found["decimal"]]
    if "encoding" in found:
        try:
            "a".encode(found["encoding"])
        except (LookupError, ValueError):
            raise InputError(f"'{found['encoding']}' is not an encoding. Examples: utf-8, cp1252, cp1251.") from None
        found["encoding"] = codecs.lookup(found["encoding"]).name
    return Settings(**found)


def counted(count: int, noun: str) -> str:
    """A count with its noun in the singular or the plural."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
