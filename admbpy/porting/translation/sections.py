"""Cut a template into its sections, and rewrite what is not C++ in them as C++ on the same lines."""

import re
from dataclasses import dataclass, field

from admbpy.porting.translation.source import Findings, Line, Place

DECLARE = "__declare__"  # a declaration becomes a call of this, with its kind, its name and its arguments
INITIAL = "__initial__"  # and a line of INITIALIZATION_SECTION a call of this

_METHODS = {
    "GLOBALS_SECTION": "globals_section",
    "TOP_OF_MAIN_SECTION": "top_of_main_section",
    "DATA_SECTION": "data_section",
    "INITIALIZATION_SECTION": "initialization_section",
    "PARAMETER_SECTION": "parameter_section",
    "PRELIMINARY_CALCS_SECTION": "preliminary_calcs_section",
    "PRELIMINARY_CALCULATIONS_SECTION": "preliminary_calcs_section",
    "BETWEEN_PHASES_SECTION": "between_phases_section",
    "PROCEDURE_SECTION": "procedure_section",
    "REPORT_SECTION": "report_section",
    "FINAL_SECTION": "final_section",
    "RUNTIME_SECTION": "runtime_section",
}
_FUNCTIONS = ("FUNCTION", "SEPARABLE_FUNCTION", "NORMAL_PRIOR_FUNCTION")
_HEADING = re.compile(r"([A-Z_]+_SECTION|(?:[A-Z_]+_)?FUNCTION(?:_[A-Z]+)?)\b")
_INDENTED_HEADING = re.compile(rf"\s+({'|'.join(_METHODS)})\s*$")
_CALCS = re.compile(r"\s*(?:(LOCAL_CALCS|LOC_CALCS|LOCAL_CALCULATIONS)|END_CALCS|END_CALCULATIONS)\b")
_DECLARATION = re.compile(r"\s*(\w+)\s+([A-Za-z_]\w*)\s*")


@dataclass
class Section:
    method: str | None  # its name in the translation; None for a FUNCTION, whose first lines give its signature
    place: Place
    lines: list[Line] = field(default_factory=list)


def split(lines: list[Line], findings: Findings) -> tuple[list[Line], list[Section]]:
    """What comes before the first section, and the sections. A FUNCTION starts in the first column, as in ADMB."""
    preamble: list[Line] = []
    sections: list[Section] = []
    for line in lines:
        heading = _HEADING.match(line.code) or _INDENTED_HEADING.match(line.code)
        if heading is None:
            (sections[-1].lines if sections else preamble).append(line)
            continue
        method = _METHODS.get(heading[1])
        if method is None and heading[1] not in _FUNCTIONS:
            findings.refuse(line.place, f"{heading[1]} is not translated.")
            method = "runtime_section"  # so that its lines are passed over
        elif method is not None and any(section.method == method for section in sections):
            findings.refuse(line.place, f"There is a second {heading[1]}.")
        sections.append(Section(method, line.place, [_replaced(line, 0, heading.end(), "")]))
    for line in preamble:
        if line.code.strip():
            findings.refuse(line.place, "This comes before the first section, whose heading must start its line.")
            break
    return preamble, sections


def _replaced(line: Line, start: int, end: int, text: str) -> Line:
    return line.with_text(line.text[:start] + text + line.text[end:], line.code[:start] + text + line.code[end:])


def declarations(lines: list[Line], findings: Findings) -> list[Line]:
    """Of DATA_SECTION or PARAMETER_SECTION."""
    result = []
    in_calcs = False
    depth = 0  # of the brackets of a declaration that goes on over several lines
    for line in lines:
        code = line.code
        if mark := _CALCS.match(code):
            in_calcs = mark[1] is not None
            line = _replaced(line, mark.end() - len(mark[0].strip()), mark.end(), "")
        elif found := re.match(r"\s*(!!\s*(?:USER_CODE\b)?)(CLASS\b)?", code):
            line = _replaced(line, found.start(1), found.end(), "")
            if found[2]:
                line, depth = _declared(line, 0, findings)
        elif not in_calcs and not code.lstrip().startswith("#"):
            line, depth = _declared(line, depth, findings)
        result.append(line)
    return result


def _declared(line: Line, depth: int, findings: Findings) -> tuple[Line, int]:
    """With a call for each declaration on it; and how many brackets are still open."""
    position = 0
    while depth or line.code[position:].strip("; \t"):
        if not depth:
            position += len(line.code[position:]) - len(line.code[position:].lstrip("; \t"))
            found = _DECLARATION.match(line.code, position)
            if found is None:
                findings.refuse(line.place, "This is no declaration. C++ here needs !! or LOCAL_CALCS.")
                return _replaced(line, position, len(line.code.rstrip()), ""), 0
            has_arguments = line.code[found.end() : found.end() + 1] == "("
            call = f'{DECLARE}("{found[1]}", "{found[2]}"'
            if not has_arguments or re.match(r"\(\s*\)", line.code[found.end() :]):
                end = line.code.index(")", found.end()) + 1 if has_arguments else found.end(2)
                line, position = _replaced(line, position, end, call + ");"), position + len(call) + 2
                continue
            line, position = _replaced(line, position, found.end() + 1, call + ","), position + len(call) + 1
            depth = 1
        for bracket in re.compile(r"[()]").finditer(line.code, position):
            depth += 1 if bracket[0] == "(" else -1
            if not depth:
                line, position = _replaced(line, bracket.end(), bracket.end(), ";"), bracket.end() + 1
                break
        if depth:
            break
    return line, depth


def initial_values(lines: list[Line], findings: Findings) -> list[Line]:
    """Of INITIALIZATION_SECTION, where a line has a parameter's name and a value."""
    result = []
    for line in lines:
        if found := re.fullmatch(r"\s*([A-Za-z_]\w*)\s+([^;\s][^;]*?)[\s;]*", line.code):
            line = _replaced(line, found.start(1), len(line.code.rstrip()), f'{INITIAL}("{found[1]}", {found[2]});')
        elif line.code.strip() and not line.code.lstrip().startswith("#"):
            findings.refuse(line.place, "A line of INITIALIZATION_SECTION has a parameter's name and then its start.")
            continue
        result.append(line)
    return result


def as_definition(lines: list[Line]) -> list[Line]:
    """A FUNCTION as C++ would define it. Without a type it returns nothing, and without brackets it takes nothing."""
    first = lines[0]
    start = len(first.code) - len(first.code.lstrip())
    if re.match(r"\s*\w+\s*(\(|;|$)", first.code):
        first = _replaced(first, start, start, "void ")
    if "(" not in first.code:
        end = len(first.code.rstrip("; \t"))
        first = _replaced(first, end, end, "()")
    lines = [first, *lines[1:], lines[-1].with_text("}")]
    depth = 0
    for i, line in enumerate(lines):
        for bracket in re.finditer(r"[()]", line.code):
            depth += 1 if bracket[0] == "(" else -1
            if not depth:
                lines[i] = _replaced(line, bracket.end(), bracket.end(), " {")
                return lines
    return lines
