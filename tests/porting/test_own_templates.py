"""Small templates of our own, which between them use each construct, beside what ADMB wrote for them."""

import shutil

import pytest


@pytest.fixture
def folder(peers, tmp_path, monkeypatch):
    shutil.copytree(peers / "templates", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["language", "branches", "arrays", "idioms", "effects"])
def test_objective_estimates_and_errors_equal_admb_s(folder, cli, name):
    for suffix in (".par", ".std"):
        shutil.copy(folder / "admb" / f"{name}{suffix}", folder)
    result = cli("port", f"{name}.tpl")
    assert result.exit_code == 0, result.output
    assert "The results are the same as ADMB's." in result.stdout


@pytest.mark.parametrize(
    ("name", "reports"), [("language", ["language.rep"]), ("arrays", ["arrays.rep", "arrays.out"])]
)
def test_the_template_s_own_reports_equal_admb_s(folder, cli, name, reports):
    assert cli("run", f"{name}.tpl").exit_code == 0
    for report in reports:
        assert (folder / report).read_text() == (folder / "admb" / report).read_text()
