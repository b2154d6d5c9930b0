"""ADMB's own answers, from its .par and .std, with the precision to which it printed them."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from admbpy.errors import InputError
from admbpy.reading.files import plain_text, read_files

_FEWEST_DIGITS = 6  # C++'s default, which drops trailing zeros, so that 0.5 stands for 0.500000
_STD_DIGITS = 5
_HEADING = re.compile(r"Objective function value\s*=\s*(\S+)\s+Maximum gradient component\s*=\s*(\S+)")


class Printed(NamedTuple):
    """Numbers, and the most by which printing may have changed each."""

    values: np.ndarray
    rounding: np.ndarray


class Par(NamedTuple):
    objective: Printed
    gradient: float  # its largest component, in ADMB's own coordinates
    estimates: Printed  # all the parameters in order, fixed ones too


class StdRows(NamedTuple):
    estimates: Printed
    errors: Printed


def read_par(path: Path) -> Par:
    lines = _lines(path)
    heading = _HEADING.search(lines[0])
    if heading is None:
        raise InputError(f"{path}, line 1: a .par starts with its objective function value, and this does not.")
    blocks: list[list[str]] = [[]]  # the words of each parameter, which have one format
    for number, line in enumerate(lines, 1):
        content, mark, _ = line.partition("#")
        blocks[-1] += _numbers(content.split(), path, number)
        if mark:
            blocks.append([])
    parts = [_printed(words, _FEWEST_DIGITS) for words in blocks]
    estimates = Printed(*(np.concatenate(side) for side in zip(*parts, strict=True)))
    objective, gradient = _numbers(list(heading.groups()), path, 1)
    return Par(_printed([objective], _FEWEST_DIGITS), float(gradient), estimates)


def read_std(path: Path) -> dict[str, StdRows]:
    """By name. The parts of a vector of parameters come together under its own."""
    rows: dict[str, list[list[str]]] = {}
    for number, line in enumerate(_lines(path)[1:], 2):
        if words := line.split():
            if len(words) != 4:
                raise InputError(
                    f"{path}, line {number}: a row has an index, a name, a value and a standard deviation."
                )
            rows.setdefault(words[1].partition("[")[0], []).append(_numbers(words[2:], path, number))
    return {
        name: StdRows(*(_printed(list(column), _STD_DIGITS) for column in zip(*pairs, strict=True)))
        for name, pairs in rows.items()
    }


def _lines(path: Path) -> list[str]:
    (raw,) = read_files([path], str(path))
    return plain_text(raw, str(path), None)[0].decode().split("\n")


def _numbers(words: list[str], path: Path, line: int) -> list[str]:
    """The same words, with each system's spelling of NaN made Python's."""
    words = ["nan" if "nan" in word.lower() or "#" in word else word for word in words]
    for word in words:
        try:
            float(word)
        except ValueError:
            raise InputError(f"{path}, line {line}: '{word[:40]}' is not a number.") from None
    return words


def _printed(words: list[str], fewest_digits: int) -> Printed:
    values = np.array([float(word) for word in words])
    digits = max([fewest_digits, *(len(re.sub(r"[eE].*|\D", "", word).lstrip("0")) for word in words)])
    with np.errstate(divide="ignore"):
        rounding = 0.5 * 10 ** (np.floor(np.log10(abs(values))) + 1 - digits)
    return Printed(values, np.nan_to_num(rounding, posinf=0))
