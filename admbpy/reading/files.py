"""From a path to bytes, and from bytes to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from admbpy.errors import InputError, suggest

SIZE_LIMIT = 1_000_000_000  # bytes: some 50 million rows of four columns

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is its first half
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_size(size: int, name: str) -> None:
    """Refuse an input beyond the size limit."""
    if size > SIZE_LIMIT:
        raise InputError(f"{name} holds {size / 1e6:,.0f} MB, and the limit is {SIZE_LIMIT / 1e6:,.0f} MB.")


def read_files(paths: Sequence[Path], name: str) -> list[bytes]:
    """The content of each file, unless together they pass the size limit."""
    contents = []
    try:
        check_size(sum(path.stat().st_size for path in paths), name)
        for path in paths:
            with path.open("rb") as stream:
                # A pipe has no size to check beforehand.
                contents.append(stream.read() if path.is_file() else stream.read(SIZE_LIMIT + 1))
            check_size(len(contents[-1]), name)
    except FileNotFoundError as error:
        path = Path(error.filename)
        hint = suggest(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"{path} does not exist." + (f" {hint}" if hint.endswith("?") else "")) from None
    except OSError as error:
        raise InputError(f"{error.filename or name} cannot be read: {error.strerror}.") from None
    return contents


def plain_text(raw: bytes, name: str, encoding: str | None) -> tuple[bytes, bool]:
    """The text as UTF-8 with "\\n" line ends, and whether Windows-1252 had to be assumed for some of it.

    The result stays in bytes so that a large, clean file is never copied.
    """
    encoding = _marked_encoding(raw) or encoding
    assumed = False
    if encoding:
        try:
            raw = raw.decode(encoding).encode()
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            if encoding != "utf-8-sig":
                raise InputError(
                    f"{name}, line {line}: this is not {encoding} text. Name its encoding with --set encoding=NAME."
                ) from None
            raw, assumed = _as_western(raw.removeprefix(codecs.BOM_UTF8)), True
    elif not raw.isascii():
        try:
            raw.decode()
        except UnicodeDecodeError:
            raw, assumed = _as_western(raw), True
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", raw[:4096])) > 4:
        raise InputError(f"{name} is not a text file. Save it as CSV or .xlsx.")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # NUL pads fixed-width exports, and Ctrl-Z ends a DOS file.
    return raw.replace(b"\0", b" ").replace(b"\x1a", b" "), assumed


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark: Latin text leaves every other byte zero.
    even, odd = raw[0:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2 and 0 not in even:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and 0 not in odd:
        return "utf-16-be"
    return None


def _as_western(raw: bytes) -> bytes:
    """Keep what is valid UTF-8 and read the other bytes as Windows-1252, as a file edited on two systems needs."""
    strays = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return raw.decode("utf-8", "surrogateescape").translate(strays).encode()
