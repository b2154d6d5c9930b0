"""The manual is held to the code: its commands run, its links lead somewhere and its signatures are the real ones."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import admbpy as ad
from admbpy import fisheries

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/**/*.md"))]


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
        elif language == "text":  # the last gradient is rounding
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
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


def test_every_public_name_is_in_the_reference_once():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    public = [f"{package.__name__}.{name}" for package in (ad, fisheries) for name in package.__all__]
    assert sorted(re.findall(r"^::: (\S+)", text, re.M)) == sorted(public)


def arguments(signature):
    """Each named argument, with whether it is keyword-only and its default."""
    return {
        name: (argument.kind is argument.KEYWORD_ONLY, argument.default)
        for name, argument in signature.parameters.items()
        if name != "self" and argument.kind is not argument.VAR_KEYWORD
    }


@pytest.mark.parametrize(
    "page, heading, owner",
    [
        ("model-files.md", "Data and options", ad.Model),
        ("model-files.md", "Parameters", ad.Model),
        ("model-files.md", "The objective and reports", ad.Model),
        ("likelihoods.md", "Helpers", ad),
        ("random-effects.md", "Densities", ad),
        ("random-effects.md", "Results", ad.Fit),
    ],
)
def test_the_signatures_in_tables_are_the_real_ones(page, heading, owner):
    section = (ROOT / "docs" / page).read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = "\n".join(line for line in section.splitlines() if line.startswith("|"))
    calls = re.findall(r"(?:\| |`, )`(?:m\.|ad\.|fit\.)?(\w+)\(([^`]*)\)`", rows)
    assert calls
    for name, written in calls:
        shortened = written.endswith(", ...")
        shown = arguments(inspect.signature(eval(f"lambda {written.removesuffix(', ...')}: None")))
        real = list(arguments(inspect.signature(getattr(owner, name))).items())
        assert list(shown.items()) == (real[: len(shown)] if shortened else real), name
