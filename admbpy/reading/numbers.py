"""Numbers as people write them: decimal commas, thousands separators, exponents and missing values."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from admbpy.reading.cells import MISSING_VALUES, Cells, distinct, first

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_FORMS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|[1-9]\d{{0,2}}([, '])\d{{3}}(?:\1\d{{3}})*(?:\.\d*)?)"),
    ",": re.compile(rf"[+-]?(?:(?:\d+(?:,\d+)?|,\d+){_EXPONENT}|[1-9]\d{{0,2}}([. '])\d{{3}}(?:\1\d{{3}})*(?:,\d+)?)"),
}
_INFINITY = re.compile(r"[+-]?(?:inf|infinity|∞)", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
_NOT_PLAIN = re.compile(r"[^0-9.eE+\- ]")
_UNGROUPED = re.compile(r"[+-]?\d{4}")
_TYPOGRAPHY = str.maketrans("−–’", "--'")


def tidy(text: str) -> str:
    """Text with plain digits, signs and spaces."""
    if text.isascii():
        return text.strip()
    # NFKC would turn the superscript in 10² into a digit.
    plain = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return plain.translate(_TYPOGRAPHY).strip()


def readings(text: str) -> str:
    """The decimal marks under which tidy text is a number: "", ".", "," or both."""
    return "".join(mark for mark, form in _FORMS.items() if form.fullmatch(text))


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(readings(tidy(cell))) if isinstance(cell, str) else isinstance(cell, int | float)


def is_infinity(cell: object) -> bool:
    """Whether a cell is text such as Inf. ``is_number`` passes over that, since it may as well be a heading."""
    return isinstance(cell, str) and bool(_INFINITY.fullmatch(tidy(cell)))


def proven_decimals(column: Iterable[object]) -> set[str]:
    """The decimal marks that a column proves, as 12,5 does and 1,250 does not. A column of words proves none."""
    proven = set()
    for cell in column:
        if isinstance(cell, str) and (text := tidy(cell)).lower() not in MISSING_VALUES and not is_infinity(text):
            marks = readings(text)
            if not marks:
                return set()
            if len(marks) == 1:
                proven.add(marks)
    return proven


def plain_numbers(texts: list[str]) -> np.ndarray | None:
    """The values, if every cell is text that a program would have written for a finite number."""
    try:
        # float() alone would also take "1_000" and "infinity".
        return None if _NOT_PLAIN.search("".join(texts)) else np.array(texts, dtype=float)
    except (TypeError, ValueError):
        return None


def read_numbers(cells: Cells) -> np.ndarray:
    """A new float array, with NaN for missing cells."""
    values = cells.values
    if values.dtype.kind in "fiub":
        return values.astype(float)
    if values.dtype.kind != "O":
        if len(values):
            raise cells.error(0, "is not a number")
        return np.empty(0)
    if cells.usual_decimal == "." and cells.settings.decimal != ",":
        numbers = plain_numbers(values.tolist())
        if numbers is not None and not _may_be_grouped(cells):
            return numbers

    unique, codes = distinct(values)
    numbers = np.full(len(unique), np.nan)
    texts: dict[int, str] = {}
    proofs: dict[str, list[int]] = {".": [], ",": [], ".,": [], "": []}
    for code, cell in enumerate(unique):
        if isinstance(cell, str):
            text = tidy(cell)
            if is_infinity(text):
                numbers[code] = float(text.replace("∞", "inf"))
            elif text.lower() not in MISSING_VALUES:
                texts[code] = text
                proofs[readings(text)].append(code)
        elif isinstance(cell, int | float | np.integer | np.floating | np.bool_ | Decimal):
            numbers[code] = float(str(cell)) if type(cell) is int else cell  # a huge int becomes inf
        elif cell is not None:
            proofs[""].append(code)
    if proofs[""]:
        raise cells.error(first(codes, proofs[""][0]), "is not a number", int(np.isin(codes, proofs[""]).sum()) - 1)

    mark = _decimal_mark(cells, codes, texts, proofs)
    table = str.maketrans({mark: ".", _OTHER[mark]: None, " ": None, "'": None, "d": "e", "D": "e"})
    numbers[list(texts)] = [float(text.translate(table)) for text in texts.values()]
    return numbers[codes]


def _may_be_grouped(cells: Cells) -> bool:
    """Whether plain numbers could be thousands such as 1.250, in a table that has decimal commas elsewhere."""
    pointed = False
    for text in cells.values:
        if "." in text:
            if readings(text.strip()) == ".":
                return False
            pointed = True
    return pointed and "," in cells.decimals_nearby()


def _decimal_mark(cells: Cells, codes: np.ndarray, texts: dict[int, str], proofs: dict[str, list[int]]) -> str:
    """The column's decimal mark: by its own cells, else by the setting, else by the rest of its table."""
    if proofs["."] and proofs[","]:
        rare, common = sorted((proofs["."], proofs[","]), key=len)
        raise cells.error(first(codes, rare[0]), f"has another decimal mark than '{texts[common[0]]}' in its column")
    proven = "." if proofs["."] else "," if proofs[","] else None
    doubtful = [code for code in proofs[".,"] if "." in texts[code] or "," in texts[code]]
    if not doubtful:
        return proven or "."

    text, position = texts[doubtful[0]], first(codes, doubtful[0])
    mark = "." if "." in text else ","
    whole = text.replace(mark, "")
    setting, usual = cells.settings.decimal, cells.usual_decimal
    if proven:
        # Among 1234.5 and the like, a lone 1,250 may as well be a slip of the finger.
        odd = next((code for code in doubtful if _OTHER[proven] in texts[code]), None)
        if odd is None or setting == proven or not any(_UNGROUPED.match(other) for other in texts.values()):
            return proven
        raise cells.error(
            first(codes, odd),
            f"is unlike the rest of its column. Correct it, or give --set decimal={proven} if it is in thousands",
        )

    nearby = cells.decimals_nearby()
    if setting:
        if setting != mark and (usual == mark or nearby == {mark}):
            cells.warn(position, f"is read as {whole} because of --set decimal={setting} though the file suggests not.")
        return setting
    if all(mark in texts[code] for code in doubtful):
        if nearby == {mark} or (mark == usual and mark in nearby) or (mark == usual == "." and not nearby):
            return mark
        if nearby == {_OTHER[mark]} and usual != mark:
            return _OTHER[mark]
        if mark == "." and usual is None and not nearby:
            cells.warn(position, f"is read with a decimal point. If it means {whole}, give --set decimal=, instead.")
            return mark
    elif len(nearby) == 1:
        return nearby.pop()
    raise cells.error(
        position,
        f"could be {whole} or have three decimals. Say which mark is the decimal one: "
        "--set decimal=, for a comma or --set decimal=. for a point, and run again",
    )
