"""Working out what parts the cells of a text table."""

import csv
import re
from collections import Counter

from admbpy.reading.layout import is_comment
from admbpy.reading.numbers import is_number

SPACE, SPACES = " ", "  "  # any run of spaces; a run of two or more
ONE_COLUMN = "\x1f"  # a separator that no file has
ALIGNED = {
    # A bracket stays with the word before it, as in "Length (cm)".
    SPACE: re.compile(r'"((?:[^"]|"")*)"|([^ \t]+(?: [(\[][^()\[\]]*[)\]])?)'),
    SPACES: re.compile(r'"((?:[^"]|"")*)"|([^ \t]+(?: [^ \t]+)*)'),
}


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator in ALIGNED:
        return [quoted.replace('""', '"').strip() or bare for quoted, bare in ALIGNED[separator].findall(line.strip())]
    if '"' in line:
        return next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    return line.split(separator)


def sniff(head: list[str]) -> str:
    """The separator, from the first lines of a file."""
    lines = [line.rstrip("\n") for line in head if line.strip()]
    lines = ([line for line in lines if not is_comment(line.lstrip())] or lines)[:40]
    if len(lines) > 1 and not re.search(r"[;,\t|]", lines[0]) and all(map(is_number, lines[1:])):
        # One column, perhaps with decimal commas; but "12 345" under two names is two cells.
        return SPACE if _agreement(lines, SPACE) == 1 else ONE_COLUMN

    sample = "\n".join(lines)
    lower = lines[len(lines) // 2 :]  # below any title
    candidates = [mark for mark in "\t;,|" if mark in sample and any(len(split(line, mark)) > 1 for line in lower)]
    if "," in candidates and " " in sample and not re.search(r"(?<!\d),|,(?!\d)", sample):
        candidates.remove(",")  # decimal commas only: a header would have one beside a letter
    if candidates:
        best = max(candidates, key=lambda mark: (_has_header(lines, mark), _agreement(lines, mark)))
        lined_up = best == "\t" and _agreement(lines, best) < 1 and _agreement(lines, SPACE) == 1
        return SPACE if lined_up else best

    best = max((SPACE, SPACES), key=lambda mark: _agreement(lines, mark))
    has_numbers = any(len(cells := split(line, best)) > 1 and any(map(is_number, cells)) for line in lower)
    return best if has_numbers or _agreement(lines, best) == 1 else ONE_COLUMN


def _agreement(lines: list[str], separator: str) -> float:
    """The share of lines that have the commonest number of cells, if that is more than one."""
    widths = Counter(len(split(line, separator)) for line in lines)
    return max((count / len(lines) for width, count in widths.items() if width > 1), default=0.0)


def _has_header(lines: list[str], separator: str) -> bool:
    """Whether the separator divides most lines, one of them at a place that is not inside a number."""
    divided = [line for line in lines if len(split(line, separator)) > 1]
    width = len(split(divided[-1], separator))
    outside_numbers = r"(?<!\d),|,(?!\d)" if separator == "," else re.escape(separator)
    return 2 * len(divided) >= len(lines) and any(
        re.search(outside_numbers, line) and len(split(line, separator)) >= width - 1 for line in divided
    )
