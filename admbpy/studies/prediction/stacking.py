"""How new data stand to the fitted ones, and the two stacked, with the fitted rows first."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from admbpy.studies.prediction.readers import Answers, Key, Place, has_rows

Relation = Literal[
    "same",  # the arrays and tables are the fitted ones, though a single number may differ
    "longer",  # they begin with the fitted rows
    "other",
    "unlike",  # they cannot be stacked
]


class Pairing(NamedTuple):
    relation: Relation
    rows: list[Key]  # the arrays and tables whose rows are stacked
    counts: list[Key]  # the numbers that say how many rows those have


def pairing(old: Answers, new: Answers, filled: list[Place]) -> Pairing:
    if old.keys() != new.keys():
        return Pairing("unlike", [], [])
    changed = [key for key in old if not _begins_with(new[key], old[key], key, filled) or _grows(old[key], new[key])]
    arrays = [key for key in changed if has_rows(old[key]) and has_rows(new[key])]
    if not arrays:
        return Pairing("same", [], [])
    lengths = {(len(old[key]), len(new[key])) for key in arrays}
    counts = [key for key in changed if isinstance(old[key], int) and (old[key], new[key]) in lengths]
    if len(arrays) + len(counts) < len(changed):
        return Pairing("unlike", [], [])
    if all(_begins_with(new[key], old[key], key, filled) for key in arrays):
        return Pairing("longer", [], [])
    # A column may be the same in both, and still belong with those that differ. So may their count.
    rows = [key for key in old if has_rows(old[key]) and has_rows(new[key])]
    rows = [key for key in rows if (len(old[key]), len(new[key])) in lengths]
    counts = [key for key in old if isinstance(old[key], int) and (old[key], new[key]) in lengths]
    return Pairing("other", rows, counts)


def stacked(first: Answers, second: Answers, paired: Pairing) -> Answers:
    """Raises ValueError if two arrays differ in more than their rows."""
    both = dict(first)
    for key in paired.counts:
        both[key] = first[key] + second[key]
    for key in paired.rows:
        above, below = first[key], second[key]
        if isinstance(above, pd.DataFrame):
            frame = both[key] = pd.concat([above, below])
            frame.index = pd.RangeIndex(1, len(frame) + 1, name=above.index.name)
            frame.attrs = above.attrs
        else:
            both[key] = above + below if isinstance(above, list) else np.concatenate([above, below])
    return both


def _grows(old: object, new: object) -> bool:
    return has_rows(old) and has_rows(new) and len(new) > len(old)


def _begins_with(new: object, old: object, key: Key, filled: list[Place]) -> bool:
    """Stand-ins count as equal to anything."""
    if not (has_rows(old) and has_rows(new)):
        return _equal(old, new)
    if len(new) < len(old):
        return False
    if isinstance(old, pd.DataFrame) and isinstance(new, pd.DataFrame):
        shared = [name for name in old.columns if name in new.columns and (key, name) not in filled]
        return all(_equal(old[name].to_numpy(), new[name].to_numpy()[: len(old)]) for name in shared)
    return (key, None) in filled or _equal(old, new[: len(old)])


def _equal(first: object, second: object) -> bool:
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, list) or isinstance(second, list) or np.asarray(first).shape != np.asarray(second).shape:
        return False
    return bool(np.all((first == second) | (pd.isna(first) & pd.isna(second))))
