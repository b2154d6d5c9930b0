"""Parse C++ with tree-sitter's grammar, which does not know which names are types.

Where that leaves it to guess, the text is changed to say the same thing without the doubt.
"""

import re
from collections.abc import Iterator
from functools import cache

import tree_sitter_cpp
from tree_sitter import Language, Node, Parser

from admbpy.porting.translation.source import masked
from admbpy.porting.translation.syntax import named_type

LESS = b"/*<*/"  # after <=, it stands for a < that the parser took to open a template's arguments
_MOST_REPAIRS = 4  # rounds, since one wrong guess can hide another
_TEMPLATES = re.compile(r"(std::)?(\w+_cast|vector|map|set|list|pair|array|numeric_limits|complex|\w+_ptr)")
# `x(i) = 0;` looks like a pure virtual function, and `long(x)` like a type.
_DOUBTFUL = re.compile(r"(\)\s*=\s*)0(?=\s*;)|(?<![\w:])(?:long|short|unsigned)(?=\s*\()")


@cache
def _parser() -> Parser:
    return Parser(Language(tree_sitter_cpp.language()))


def text_of(node: Node) -> str:
    return (node.text or b"").decode(errors="replace")


def as_written(node: Node) -> str:
    """Its text for a message, with each < as it was."""
    return text_of(node).replace(f"={LESS.decode()}", "")


def children_of(node: Node) -> list[Node]:
    return [child for child in node.named_children if child.type != "comment"]


def field_of(node: Node, name: str) -> Node:
    child = node.child_by_field_name(name)
    assert child is not None, f"a {node.type} without errors has a {name}"
    return child


def descendants(node: Node) -> Iterator[Node]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += node.children


def parse(text: str) -> Node:
    pieces, position = [], 0
    for found in _DOUBTFUL.finditer(masked(text)):
        is_zero = found[1] is not None
        pieces += [text[position : found.end(1) if is_zero else found.start()], "(0)" if is_zero else "int"]
        position = found.end()
    raw = "".join([*pieces, text[position:]]).encode()
    root = _parser().parse(raw).root_node
    for _ in range(_MOST_REPAIRS):
        insertions = sorted(repair for node in descendants(root) for repair in _repairs(node))
        if not insertions:
            break
        ends = [0, *(position for position, _ in insertions)]
        repaired = (raw[start:end] + added for start, (end, added) in zip(ends, insertions, strict=False))
        raw = b"".join([*repaired, raw[ends[-1] :]])
        root = _parser().parse(raw).root_node
    return root


def _repairs(node: Node) -> Iterator[tuple[int, bytes]]:
    """What to insert, and where."""
    if node.type == "template_argument_list":  # a < b && c > (d)
        if node.prev_sibling is not None and not _TEMPLATES.fullmatch(text_of(node.prev_sibling)):
            yield node.start_byte + 1, b"=" + LESS
    elif node.type == "cast_expression" and not node.has_error:  # (a) - b
        name, value = text_of(field_of(node, "type")), text_of(field_of(node, "value"))
        if named_type(name) is None and re.search(r"[\w)\]]\Z", name) and value.startswith(tuple("(+-*&")):
            yield node.start_byte + 1, b"+"
