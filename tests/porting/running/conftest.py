import shutil
import textwrap

import pytest


@pytest.fixture
def template(tmp_path, monkeypatch):
    """Writes m.tpl, and any other files as keywords by suffix, into an empty working folder."""
    monkeypatch.chdir(tmp_path)

    def write(text, **others):
        (tmp_path / "m.tpl").write_text(textwrap.dedent(text).lstrip("\n"))
        for suffix, content in others.items():
            (tmp_path / f"m.{suffix}").write_text(content)
        return "m.tpl"

    return write


@pytest.fixture
def example(peers, tmp_path, monkeypatch):
    """Copies a template and its inputs into an empty working folder. Gives the folder of ADMB's answers."""
    monkeypatch.chdir(tmp_path)

    def copy(name):
        folder = peers / "running" / name
        for path in folder.iterdir():
            if path.suffix in (".tpl", ".dat", ".ctl", ".tab", ".pin"):
                shutil.copy(path, tmp_path)
        return folder

    return copy
