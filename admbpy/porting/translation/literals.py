"""The numbers and strings that are written out in C++."""

import codecs
import re

from tree_sitter import Node

from admbpy.porting.translation.parsing import text_of
from admbpy.porting.translation.syntax import INT, REAL, STRING, Expression, unsupported, whole_number


def number_literal(text: str) -> Expression:
    if text[0] in "+-":
        return Expression("unary", text[0], [number_literal(text[1:].strip())])
    text = text.replace("'", "").lower()
    try:
        if whole := re.fullmatch(r"(0x[\da-f]+|\d+)[ul]*", text):
            return whole_number(int(whole[1], 16 if "x" in text else 8 if text[0] == "0" else 10))
        digits = text.rstrip("fl")
        float(digits)
    except ValueError:
        return unsupported(f"The number {text[:30]} cannot be read.")
    digits = re.sub(r"\.(?!\d)", ".0", re.sub(r"^0*(?=\d)|^(?=\.)", lambda m: "0" * (digits[0] == "."), digits))
    return Expression("number", digits, type=REAL if re.search("[.e]", digits) else INT)


def string_literal(nodes: list[Node]) -> Expression:
    def character(escape: re.Match[str]) -> str:
        is_known = re.fullmatch(r"[abfnrtv]|[0-3]?[0-7]{1,2}|x[\da-fA-F]{2}", escape[1])
        return codecs.decode(escape[0], "unicode_escape") if is_known else escape[1]

    if any(node.type not in ("string_literal", "char_literal") or text_of(node)[0] not in "\"'" for node in nodes):
        return unsupported("This string is not a plain one.")
    parts = (re.sub(r"\\([0-3]?[0-7]{1,2}|x[\da-fA-F]{2}|.)", character, text_of(node)[1:-1]) for node in nodes)
    return Expression("string", "".join(parts), type=STRING)
