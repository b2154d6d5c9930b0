"""The README's and the tutorial's commands are run as they stand, and every link in the manual leads somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import admbpy as ad

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.M | re.S)


def commands(text):
    parts = (part.strip() for line in text.splitlines() for part in line.split("&&"))
    return [shlex.split(part, comments=True)[1:] for part in parts if part.startswith("admbpy ")]


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    """Runs a block's admbpy commands in an empty folder, and gives what each printed."""
    monkeypatch.chdir(tmp_path)

    def run(text):
        results = [cli(*words) for words in commands(text)]
        assert not any(result.exit_code for result in results), [result.stderr for result in results]
        return [result.stdout for result in results]

    return run


def test_the_readme(run):
    printed = []
    for language, text in blocks("README.md"):
        if language == "python":
            Path(text.split()[1]).write_text(text)
        elif language == "sh":
            printed += run(text)
        else:  # the last gradient is rounding
            assert re.sub("gradient .*", "", printed[-1]) == re.sub("gradient .*", "", text)
    assert len(printed) == 2 and Path("results/report.html").is_file()


def test_the_tutorial(run):
    printed, names = [], {}
    for language, text in blocks("docs/tutorial.md"):
        if language == "sh":
            printed += run(text)
        elif text.startswith("import"):
            exec(text, names)
        else:
            assert all(line in Path("fish.py").read_text() for line in text.splitlines())
    assert len(printed) == 12 and names["fit"].sound


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for link in re.findall(r"\]\(((?!https?:)[^)]+)\)", text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.is_file(), link
        headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], link


def test_every_kind_of_problem_is_documented():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(ad.__file__).parent.rglob("*.py"))
    kinds, page = set(re.findall(r'(?:Problem|Notice)\(\s*"(\w+)"', source)), ROOT / "docs/failed-fits.md"
    assert len(kinds) > 15 and kinds <= set(re.findall(r"`(\w+)`", page.read_text(encoding="utf-8")))
