"""From a template's file to the text of a Python model."""

import re
from pathlib import Path
from typing import NamedTuple

from admbpy.errors import ModelError
from admbpy.porting.translation import effects, sections
from admbpy.porting.translation.counters import find_counting_loops
from admbpy.porting.translation.expressions import INDENT, quoted
from admbpy.porting.translation.grammar import Unit
from admbpy.porting.translation.jumps import remove_jumps
from admbpy.porting.translation.naming import give_names
from admbpy.porting.translation.preprocessor import Preprocessor
from admbpy.porting.translation.scopes import resolve
from admbpy.porting.translation.sections import Section
from admbpy.porting.translation.source import Findings, Line, Place
from admbpy.porting.translation.statements import Body, PythonLine, comment
from admbpy.porting.translation.syntax import STREAM, Function, Parameter, Statement, Variable, unsupported
from admbpy.porting.translation.variation import Variation

_ABOUT = "An ADMB template, translated by admbpy port. Arrays keep the template's index ranges."


class Translation(NamedTuple):
    text: str
    lines: list[int]  # for each of its lines, the template's
    warnings: list[str]
    files: list[Path]  # the template, and those that it includes


def translate(path: Path) -> Translation:
    """Raises one ModelError that lists all that cannot be translated and could change the objective."""
    findings = Findings()
    try:
        preamble, functions = _parsed(path, findings)
        lines = _class(functions, findings)
    except RecursionError:
        raise ModelError(f"{path}: its statements are nested too deeply to be translated.") from None
    findings.check()
    head = [f'"""{_ABOUT}"""', "", *_comments(preamble), "from admbpy.porting import admb", "", ""]
    warnings = "".join(f"\n{INDENT}{quoted(warning)}," for warning in findings.warnings)
    ending = f"model = admb.model(Model, {quoted(path.stem)}" + (f", warnings=[{warnings}\n])" if warnings else ")")
    lines = [*(PythonLine(text, 1) for text in head), *lines, *(PythonLine(t, 1) for t in f"\n\n{ending}".split("\n"))]
    translation = Translation(
        "".join(f"{line.text}\n" for line in lines),
        [line.template_line for line in lines],
        findings.warnings,
        findings.files,
    )
    _check_nesting(translation, path)
    return translation


def _comments(lines: list[Line]) -> list[str]:
    texts = (re.sub(r"^\s*(//|/\*)|\*/\s*$", "", line.text).strip() for line in lines)
    found = [comment(text) for text in texts if text]
    return [*found, ""] if found else []


def _parsed(path: Path, findings: Findings) -> tuple[list[Line], list[Function]]:
    """What comes before the first section; and GLOBALS_SECTION with its functions, followed by the rest in order."""
    preamble, parts = sections.split(findings.read(path), findings)
    if not any(part.method == "procedure_section" for part in parts):
        raise ModelError(f"{path} has no PROCEDURE_SECTION at the start of a line, so it is no ADMB template.")
    preprocessor = Preprocessor(path.parent, findings)
    heading = Line("", "", Place(path.name, 1, 1))
    shared = [line for part in parts if part.method == "globals_section" for line in part.lines]
    variables, in_cpp = Unit([heading, *preprocessor.run(shared)]).globals()
    for place, reason in preprocessor.missing:  # whatever it would have declared is refused where it is used
        findings.warn(place, f"{reason} It is left out.")
    for function in in_cpp:
        function.origin = "C++"
    functions = [Function("globals_section", heading.place, variables, origin="section"), *in_cpp]
    others = [part for part in parts if part.method not in ("globals_section", "runtime_section")]
    for part in others:
        preprocessor.missing.clear()
        function = _function(part, preprocessor, findings)
        function.body += [Statement("expression", at, [unsupported(reason)]) for at, reason in preprocessor.missing]
        functions.append(function)
    return preamble, functions


def _function(section: Section, preprocessor: Preprocessor, findings: Findings) -> Function:
    lines = section.lines
    if section.method is None:
        function = Unit(sections.as_definition(preprocessor.run(lines) or lines[:1])).function()
        if not function.name and (name := re.search(r"(\w+)\s*(\(|$)", lines[0].code)):
            function.name = name[1]
        return function
    if section.method in ("data_section", "parameter_section"):
        lines = sections.declarations(lines, findings)
    elif section.method == "initialization_section":
        lines = sections.initial_values(lines, findings)
    opening, closing = lines[0].with_text("void section() {"), lines[-1].with_text("}")
    function = Unit([opening, *preprocessor.run(lines), closing]).function()
    function.name, function.origin = section.method, "section"
    if section.method == "report_section":
        function.parameters = [Parameter(Variable("report", STREAM))]
    return function


def _class(functions: list[Function], findings: Findings) -> list[PythonLine]:
    resolve(functions, findings)
    effects.analyse(functions, findings)
    usable = [function for function in functions if function.fault is None]
    find_counting_loops(usable)
    variation = Variation(usable)
    variation.settle()
    while sum(map(remove_jumps, usable)):
        variation.settle()
    give_names(functions)

    lines = [PythonLine("class Model(admb.Template):", 1)]
    for function in functions:
        if function.origin == "section" and function.fault is not None:
            say = findings.refuse if function.is_critical else findings.warn
            say(function.place, f"{function.fault} The whole section is left out.")
        is_in_template = function.place.line == function.place.template_line
        is_wanted = function.is_called or (is_in_template and not function.is_generic)
        if function.fault is None and is_wanted and (function.body or function.origin != "section"):
            parameters = "".join(f", {parameter.variable.python}" for parameter in function.parameters)
            heading = [""] * (len(lines) > 1) + [f"{INDENT}def {function.python}(self{parameters}):"]
            lines += [PythonLine(text, function.place.template_line) for text in heading]
            lines += Body(function, variation.varies, findings).lines
    return lines


def _check_nesting(translation: Translation, path: Path) -> None:
    """Python has limits of its own, such as twenty loops inside one another."""
    try:
        compile(translation.text, "translation", "exec", dont_inherit=True)
    except (SyntaxError, RecursionError, MemoryError) as error:
        number = min(getattr(error, "lineno", None) or 1, len(translation.lines))
        reason = getattr(error, "msg", "it is nested too deeply")
        raise ModelError(
            f"{path.name}, line {translation.lines[number - 1]}: Python cannot take this: {reason}."
        ) from None
