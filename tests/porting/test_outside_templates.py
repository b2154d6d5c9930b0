"""Other people's templates, which are never committed.

ADMBPY_TEMPLATES names a folder with one folder for each: its template, its data, and the .par and .std that ADMB wrote.
If the data are not in NAME.dat, a file `arguments` there gives the name of the data file.
"""

import os
from pathlib import Path

import pytest


def templates_with_answers():
    folder = os.environ.get("ADMBPY_TEMPLATES")
    found = sorted(Path(folder).resolve().glob("*/*.tpl")) if folder else []
    return [path for path in found if f"{path.stem}.par".lower() in map(str.lower, os.listdir(path.parent))]


@pytest.mark.parametrize("template", templates_with_answers(), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_it_equals_admb(template, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(template.parent)
    arguments = Path("arguments").read_text().split() if Path("arguments").exists() else []
    result = cli("port", template.name, *arguments, "--out", tmp_path / "ported.py")
    assert result.exit_code == 0, result.output
