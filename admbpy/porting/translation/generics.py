"""C++'s function templates, written out as one plain function for each type that an argument may have."""

import itertools
import re
from collections.abc import Iterator

from tree_sitter import Node

from admbpy.porting.translation import signatures
from admbpy.porting.translation.parsing import children_of, field_of, text_of

_TYPES = ("dvariable", "double", "int", "dvar_vector", "dvector", "ivector", "dvar_matrix", "dmatrix")
_MOST_NAMES = 2  # of types in one template, which then has 64 forms


def written_out(template: Node, neighbours: list[Node]) -> Iterator[str]:
    """Each form, on the template's own lines. None if C++ might choose a function that does something else."""
    if template.type != "template_declaration" or template.has_error:
        return
    heading, definition = field_of(template, "parameters"), children_of(template)[-1]
    names = [re.fullmatch(r"(?:class|typename)\s+(\w+)", text_of(each)) for each in children_of(heading)]
    if definition.type != "function_definition" or not (0 < len(names) <= _MOST_NAMES and all(names)):
        return
    plain = [each for each in neighbours if each.type == "function_definition" and _name(each) == _name(definition)]
    if any(_body(each) != _body(definition) for each in plain):
        return
    if signatures.is_function(_name(definition)) and not plain:
        return
    lines_before = "\n" * (definition.start_point[0] - template.start_point[0])
    for types in itertools.product(_TYPES, repeat=len(names)):
        text = text_of(definition)
        for name, type_name in zip(filter(None, names), types, strict=True):
            text = re.sub(rf"\b{name[1]}\b", type_name, text)
        yield lines_before + text


def _name(definition: Node) -> str:
    return text_of(field_of(definition, "declarator")).partition("(")[0].strip("&* \t\n")


def _body(definition: Node) -> str:
    return "".join(text_of(definition).partition("{")[2].split())
