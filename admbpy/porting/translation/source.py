"""A template's text as numbered lines, and what is said about them."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from admbpy.errors import InputError, ModelError

MOST_BYTES = 4_000_000  # in a template with all that it includes; Stock Synthesis, the largest, has half of that
_MOST_REFUSALS = 50  # in one message
# Comments, strings and characters: the parts of C++ in which nothing else means anything.
_QUOTED = re.compile(r"""//[^\n]*|/\*.*?(?:\*/|\Z)|"(?:\\.|[^"\\\n])*"|'(?:\\.[^'\n]{0,3}|[^'\\\n])'""", re.DOTALL)
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\xa0\u2028\u2029\ufeff]")


class Place(NamedTuple):
    file: str
    line: int
    template_line: int  # the same, or that of the #include which brought the file in

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


class Line(NamedTuple):
    text: str
    code: str  # of the same length, with spaces for comments and for what is inside quotes
    place: Place

    def with_text(self, text: str, code: str | None = None) -> "Line":
        return Line(text, masked(text) if code is None else code, self.place)


def masked(text: str) -> str:
    def blank(match: re.Match[str]) -> str:
        found = match[0]
        if found[0] == "/":
            return re.sub(r"[^\n]", " ", found)
        return found[0] + re.sub(r"[^\n]", " ", found[1:-1]) + found[-1]

    return _QUOTED.sub(blank, text)


@dataclass
class Findings:
    """All that is wrong with a template, so that it can be said at once."""

    files: list[Path] = field(default_factory=list)
    refusals: list[tuple[Place, str]] = field(default_factory=list)
    _warnings: dict[str, list[Place]] = field(default_factory=dict)
    _bytes_read: int = 0

    def read(self, path: Path, included_at: Place | None = None) -> list[Line]:
        try:
            if not path.is_file():
                raise InputError(f"{path}: there is no such file.")
            self._bytes_read += path.stat().st_size
            if self._bytes_read > MOST_BYTES:
                raise ModelError(f"{path}: a template and what it includes may have {MOST_BYTES:,} bytes at most.")
            text = _decoded(path.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}.") from None
        self.files.append(path)
        text = _UNPRINTABLE.sub(" ", re.sub(r"\r+\n|\r", "\n", text))
        rows = enumerate(zip(text.split("\n"), masked(text).split("\n"), strict=True), 1)
        at = None if included_at is None else included_at.template_line
        return [Line(line, code, Place(path.name, number, at or number)) for number, (line, code) in rows]

    def refuse(self, place: Place, reason: str) -> None:
        if (place, reason) not in self.refusals:
            self.refusals.append((place, reason))

    def warn(self, place: Place, message: str) -> None:
        self._warnings.setdefault(message, []).append(place)

    @property
    def warnings(self) -> list[str]:
        """Each once, at its first place."""
        lines = []
        for message, places in self._warnings.items():
            others = len(set(places)) - 1
            lines.append(f"{places[0]}{f' and {others} more' if others else ''}: {message}")
        return lines

    def check(self) -> None:
        if not self.refusals:
            return
        ordered = sorted(self.refusals, key=lambda refusal: (refusal[0].template_line, refusal[0].line))
        lines = [f"{place}: {reason}" for place, reason in ordered[:_MOST_REFUSALS]]
        if len(ordered) > _MOST_REFUSALS:
            lines.append(f"There are {len(ordered) - _MOST_REFUSALS} more.")
        raise ModelError("\n".join(["These cannot be translated, and could change the objective:", *lines]))


def _decoded(raw: bytes) -> str:
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
