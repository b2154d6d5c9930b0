"""Translations that users have kept import ``admb``, so none of its names may go.

Run this file as a script to pin the names that are new.
"""

from pathlib import Path

from admbpy.porting import admb

PINNED = Path(__file__).parents[2] / "fixtures" / "admb_names.txt"


def test_all_lists_each_name_once():
    assert sorted(admb.__all__) == sorted(name for name in vars(admb) if not name.startswith("_"))


def test_no_pinned_name_has_gone():
    assert set(PINNED.read_text().split()) - set(admb.__all__) == set()


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted({*PINNED.read_text().split(), *admb.__all__})) + "\n")
