"""C's #include, #define and #if, line by line, so that every line keeps its place."""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from admbpy.errors import ModelError
from admbpy.porting.translation.source import MOST_BYTES, Findings, Line, Place, masked

_DEEPEST = 30  # macros within macros, or files within files
_DIRECTIVE = re.compile(r"\s*#\s*(\w*)(.*)", re.DOTALL)
_DEFINITION = re.compile(r"\s*(\w+)(?:\(([\w\s,]*)\))?(.*)", re.DOTALL)
_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
# ADMB's own headers, whose functions are in the library or are refused by name.
_OF_ADMB = re.compile(
    r"admodel|fvar|df\w+|contrib|statsLib|qfclib|ecolib|ad\w*|param_init\w*|gdbprintlib", re.IGNORECASE
)
# The macros of ADMB's headers and of C's that an #ifdef may ask about. They keep their names.
_DEFINED = ("PI", "M_PI", "M_E", "M_LN2", "M_SQRT2", "DBL_EPSILON", "DBL_MIN", "DBL_MAX", "INT_MAX", "NULL")
_COMPARISONS = {"==": operator.eq, "!=": operator.ne, "<=": operator.le, ">=": operator.ge}
_COMPARISONS |= {"<": operator.lt, ">": operator.gt}


class _Macro(NamedTuple):
    parameters: list[str] | None
    body: str


@dataclass
class _Conditional:
    holds: bool
    is_settled: bool  # whether a branch has been taken, or none can be


class Preprocessor:
    """ADMB puts GLOBALS_SECTION first, so give it that first."""

    def __init__(self, folder: Path, findings: Findings) -> None:
        self._folder = folder.resolve()
        self._findings = findings
        self._macros = {name: _Macro(None, name) for name in _DEFINED} | {
            "__cplusplus": _Macro(None, "201703"),
            "__GNUC__": _Macro(None, "12"),
            "_CONST": _Macro(None, "const"),
            "BOR_CONST": _Macro(None, "const"),
            "ADUNCONST": _Macro(["type", "name"], "type& name = _##name;"),
        }
        self.missing: list[tuple[Place, str]] = []  # the files that were to be included, and are not there
        self._open: list[_Conditional] = []
        self._added = 0  # characters, by macros

    def run(self, lines: list[Line], depth: int = 0) -> list[Line]:
        result = []
        remaining = iter(lines)
        for line in remaining:
            if line.code.lstrip().startswith("#"):
                result += self._directive(_with_continuations(line, remaining), depth)
            elif self._is_on:
                result += self._expanded_lines(line, remaining)
        return result

    @property
    def _is_on(self) -> bool:
        return all(conditional.holds for conditional in self._open)

    def _directive(self, line: Line, depth: int) -> list[Line]:
        """What stands in its place. A comment that begins or ends on the line is kept."""
        first, end = line.code.index("#"), len(line.code.rstrip())
        found = _DIRECTIVE.match(_without_comments(line.text[first:end]))
        assert found is not None
        word, rest = found[1], found[2].strip()
        included = []
        if word in ("if", "ifdef", "ifndef"):
            holds = self._is_on and self._holds(word, rest, line)
            self._open.append(_Conditional(holds, holds or not self._is_on))
        elif word in ("elif", "else", "endif") and not self._open:
            self._findings.refuse(line.place, f"#{word} has no #if.")
        elif word == "endif":
            self._open.pop()
        elif word in ("elif", "else"):
            last = self._open[-1]
            last.holds = not last.is_settled and (word == "else" or self._holds("if", rest, line))
            last.is_settled |= last.holds
        elif not self._is_on or word in ("pragma", "line", "warning", ""):
            pass
        elif word == "define" and (definition := _DEFINITION.match(rest)):
            name, parameters, body = definition.groups()
            self._macros[name] = _Macro(None if parameters is None else re.findall(r"\w+", parameters), body.strip())
        elif word == "undef":
            self._macros.pop(rest, None)
        elif word == "include":
            included = self._included(rest, line, depth)
        else:
            self._findings.refuse(line.place, f"#{word} is not understood.")
        comments = line.text[:first] + line.text[end:]
        if not re.search(r"/\*|\*/", comments):
            return included
        return [*included, line.with_text(comments, " " * len(comments))]

    def _holds(self, word: str, condition: str, line: Line) -> bool:
        """For conditions made of defined(), !, &&, || and comparisons of whole numbers."""
        if word != "if":
            return (condition in self._macros) == (word == "ifdef")
        text = re.sub(
            r"defined\s*(?:\(\s*(\w+)\s*\)|(\w+))", lambda m: str(int((m[1] or m[2]) in self._macros)), condition
        )
        text = _NAME.sub("0", self._expanded(text, frozenset(), line)).replace(" ", "")

        def term(text: str) -> int:
            if compared := re.fullmatch(r"(!?\d+)(==|!=|<=|>=|<|>)(!?\d+)", text):
                return int(_COMPARISONS[compared[2]](term(compared[1]), term(compared[3])))
            return int(not int(text[1:])) if text.startswith("!") else int(text)

        def value(text: str) -> int:
            if text.isdigit():
                return int(text)
            return int(any(all(map(term, part.split("&&"))) for part in text.split("||")))

        try:
            while (inner := re.search(r"\(([^()]*)\)", text)) is not None:
                text = f"{text[: inner.start()]}{value(inner[1])}{text[inner.end() :]}"
            return bool(value(text))
        except ValueError:
            self._findings.refuse(line.place, "This #if is not understood.")
            return False

    def _included(self, argument: str, line: Line, depth: int) -> list[Line]:
        """Only a file in the template's folder or below it is read."""
        name = PureWindowsPath(argument.strip('<>" \t'))
        path = self._folder
        for part in name.parts:
            entries = sorted(path.iterdir()) if path.is_dir() else []
            alike = [entry for entry in entries if entry.name.casefold() == part.casefold()]
            path = path / part if path / part in alike or not alike else alike[0]
        if not (path.is_file() and path.resolve().is_relative_to(self._folder)):
            if argument.startswith('"') and not _OF_ADMB.fullmatch(name.stem):
                self.missing.append((line.place, f"{name.name} is not in the template's folder."))
            return []
        if depth >= _DEEPEST:
            raise ModelError(f"{line.place}: files are included more than {_DEEPEST} deep.")
        return self.run(self._findings.read(path, line.place), depth + 1)

    def _expanded_lines(self, line: Line, remaining: Iterator[Line]) -> list[Line]:
        if self._macros.keys().isdisjoint(_NAME.findall(line.code)):
            return [line]
        # A macro's arguments may go on over several lines.
        lines = [line]
        balance = line.code.count("(") - line.code.count(")")
        while balance > 0 and (following := next(remaining, None)) is not None:
            lines.append(following)
            balance += following.code.count("(") - following.code.count(")")
        first = len(line.code) - len(line.code.lstrip())
        end = len(lines[-1].code) - len(lines[-1].code.rstrip())
        whole = "\n".join(each.text for each in lines)
        before, after = whole[:first], whole[len(whole) - end :]
        text = self._expanded(_without_comments(whole[first : len(whole) - end]).replace("\n", " "), frozenset(), line)
        return [line.with_text(before + text + after, " " * len(before) + masked(text) + " " * len(after))]

    def _expanded(self, text: str, busy: frozenset[str], line: Line) -> str:
        if len(busy) > _DEEPEST or self._added > MOST_BYTES:
            raise ModelError(f"{line.place}: macros are nested more than {_DEEPEST} deep, or make too much text.")
        code = masked(text)
        pieces, position = [], 0
        while (found := _NAME.search(code, position)) is not None:
            name, end = found[0], found.end()
            macro = None if name in busy else self._macros.get(name)
            body = None if macro is None else macro.body
            if macro is not None and macro.parameters is not None:
                arguments, end = _arguments(text, code, end)
                body = None if arguments is None else self._filled(macro, arguments, busy, line)
            pieces.append(text[position : found.start()])
            pieces.append(name if body is None else f" {self._expanded(body, busy | {name}, line)} ")
            self._added += 0 if body is None else len(body) + 1
            position = end
        return "".join(pieces) + text[position:]

    def _filled(self, macro: _Macro, arguments: list[str], busy: frozenset[str], line: Line) -> str:
        parameters = macro.parameters or []
        if len(arguments) != max(len(parameters), 1):
            self._findings.refuse(line.place, f"A macro of {len(parameters)} arguments is given {len(arguments)}.")
        given = dict(zip(parameters, arguments, strict=False))
        code = masked(macro.body)
        pieces, position = [], 0
        for found in re.finditer(r"\s*##\s*|(#\s*)?\b([A-Za-z_]\w*)", code):
            pieces.append(macro.body[position : found.start()])
            position = found.end()
            argument = given.get(found[2])
            if argument is None:
                pieces.append(found[2] or "")
            elif found[1]:
                pieces.append('"' + re.sub(r'["\\]', r"\\\g<0>", " ".join(argument.split())) + '"')
            elif code[: found.start()].rstrip().endswith("##") or code[position:].lstrip().startswith("##"):
                pieces.append(argument)
            else:
                pieces.append(self._expanded(argument, busy | {str(len(busy))}, line))  # the number counts the depth
        return "".join(pieces) + macro.body[position:]


def _with_continuations(line: Line, remaining: Iterator[Line]) -> Line:
    while line.code.rstrip().endswith("\\") and (following := next(remaining, None)) is not None:
        end = line.code.rindex("\\")
        line = line.with_text(line.text[:end] + following.text, line.code[:end] + following.code)
    return line


def _without_comments(text: str) -> str:
    return re.sub(r'("(?:\\.|[^"\\\n])*")|//[^\n]*|/\*.*?\*/', lambda found: found[1] or " ", text, flags=re.DOTALL)


def _arguments(text: str, code: str, start: int) -> tuple[list[str] | None, int]:
    """Those in the brackets that follow, and the position after them. None if no brackets follow."""
    opening = re.compile(r"\s*\(").match(code, start)
    if opening is None:
        return None, start
    arguments, first, depth = [], opening.end(), 1
    for found in re.compile(r"[(),]").finditer(code, first):
        depth += {"(": 1, ")": -1, ",": 0}[found[0]]
        if depth == 0 or (depth == 1 and found[0] == ","):
            arguments.append(text[first : found.start()].strip())
            first = found.end()
        if depth == 0:
            return arguments, first
    return None, start
