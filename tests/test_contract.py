"""What no release may break: public names, arguments, flags, JSON keys and saved fits.

After adding to the interface, pin the addition with: python tests/test_contract.py
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import admbpy as ad
from admbpy import fisheries
from admbpy.cli import admb_flags, command
from admbpy.results.comparison import Comparison
from admbpy.results.files import FORMAT
from admbpy.results.objective import Objective
from admbpy.results.problems import Problem

FIXTURES = Path(__file__).parent / "fixtures"
PINNED, HAULS = FIXTURES / "contract.json", str(FIXTURES / "hauls.py")
RUNS = {
    "fit": ["fit", HAULS, "--bias-correction", "--laplace-check", "--one-step-residuals"],
    "check": ["check", HAULS],
    "retrospective": ["retrospective", HAULS, "--peels", "1"],
    **{
        words[0]: [words[0], "growth", "example:hake_tags", *words[1:]]
        for words in map(
            str.split,
            ["compare", "profile K", "contour Linf K", "bootstrap -n 20", "simtest -n 20", "jitter -n 3"],
        )
    },
    "sweep": ["sweep", "growth", "example:hake_tags", "Linf=110,120"],
    "sample": ["sample", "growth", "example:hake_tags", "--draws", "50", "--warmup", "50"],
    "bench": ["bench", "growth", "example:hake_tags"],
    "models": ["models"],
    **{
        f"fisheries {words[0]}": ["fisheries", *words]
        for words in map(
            str.split,
            [
                "ancova example:hake_tags --set exclude=U",
                "movement example:hake_positions",
                "abundance example:screened_stock --bootstrap 20",
                "matched-samples example:fao_matched_samples --set Linf=18",
                "age-length-key example:fast_stock --out {aged} --no-report",
                *(f"{step} {{aged}} --set fbar=1-3" for step in ("xsa", "reference-points", "per-recruit", "forecast")),
                "ageing-bias --set cv=0.1 --set Z=0.6",
            ],
        )
    },
}


def arguments(name, function):
    """Each with its position, if it can be given by position, and its default."""
    for i, (key, p) in enumerate(inspect.signature(function).parameters.items()):
        place = (
            f"{i}:"
            if p.kind is p.POSITIONAL_OR_KEYWORD
            else {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        )
        if key != "self" and not key.startswith("_"):
            yield name, place + key + ("" if p.default is p.empty else f"={p.default!r}")


def python_names():
    made_for_us = ad.Fit, ad.Model, ad.Result, Comparison, Objective
    public = {f"ad.{name}": getattr(ad, name) for name in ad.__all__}
    public |= {f"fisheries.{name}": getattr(fisheries, name) for name in fisheries.__all__}
    for name, thing in (public | {cls.__name__: cls for cls in (Comparison, Objective, Problem)}).items():
        yield "names", name
        if inspect.isclass(thing) and issubclass(thing, Exception):
            continue
        if thing not in made_for_us:
            yield from arguments(name, thing)
        if inspect.isclass(thing):
            fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            own = [key for key in (*dir(thing), *fields) if not key.startswith("_") and key not in dir(tuple)]
            inherited = dir(ad.Distribution) if ad.Distribution in thing.__mro__[1:] else ()
            yield from ((name, f".{key}") for key in own if key not in inherited)
            for key in own if thing in (*made_for_us, ad.Distribution) else ():
                if inspect.isfunction(method := getattr(thing, key, None)):
                    yield from arguments(f"{name}.{key}", method)


def attributes():
    """Those that only an instance has."""

    def model(m):
        made.append(fisheries.Stock(m) if m.has("zones") else fisheries.tag_increments(m))

    made = [ad.objective(HAULS)]
    for data in ("hake_stock", "hake_tags"):
        ad.objective(model, ad.example(data))
    return ((type(thing).__name__, f".{key}") for thing in made for key in dir(thing) if not key.startswith("_"))


def flags(name="admbpy", parent=command):
    context = click.Context(parent)
    for position, p in enumerate(sorted(parent.params, key=lambda p: isinstance(p, click.Option))):
        yield from ((name, flag if flag[0] == "-" else f"{position}:{flag}") for flag in p.opts)
        yield from ((name, f"{p.opts[0]}={choice}") for choice in getattr(p.type, "choices", ()))
    for child in parent.list_commands(context) if isinstance(parent, click.Group) else ():
        yield name, child
        yield from flags(f"{name} {child}", parent.get_command(context, child))


def paths(value, path=""):
    if isinstance(value, dict):
        return {found for key, part in value.items() for found in paths(part, f"{path}.{key}")} | {path}
    return {found for part in value for found in paths(part, path)} | {path} if isinstance(value, list) else {path}


def json_keys():
    with tempfile.TemporaryDirectory() as folder:
        for name, words in RUNS.items():
            result = CliRunner().invoke(command, [*(word.replace("{aged}", folder) for word in words), "--json"])
            assert result.exit_code < 2, result.stderr
            yield from ((f"{name} --json", path[1:]) for path in paths(json.loads(result.stdout)) if path)


def executable_flags():
    return (("admbpy run", flag) for flag in (*admb_flags._FLAGS, *admb_flags.MEMORY))


PARTS = {part.__name__: part for part in (python_names, attributes, flags, executable_flags, json_keys)}


def pinned(part):
    return {(name, word) for name, words in json.loads(PINNED.read_text())[part].items() for word in words.split("  ")}


@pytest.mark.parametrize("part", PARTS)
def test_the_interface(part):
    now = set(PARTS[part]())
    assert not pinned(part) - now, "a program written against these would break"
    assert not now - pinned(part), "these can never be taken back; if they are meant, pin them"


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_fit_saved_in_each_format_opens_whole(number, tmp_path):
    """The layout is balanced, so the estimates have closed forms."""
    folder = FIXTURES / f"format_{number}"
    catch = np.array(ad.load(folder).residuals().query("term == 'catch'")["observed"]).reshape(6, 3)
    ad.load(folder).save(tmp_path, report=False)
    for fit in (ad.load(folder), ad.load(tmp_path), ad.load(folder, model=HAULS)):
        spread = catch.mean(1).var()
        assert fit.sound and [(p.kind, p.names) for p in fit.problems] == [("at_bound", ["offset"])]
        assert (fit.estimates["offset"], fit.estimates["sd"], fit.n_parameters, fit.n_observations) == (0, 0.5, 5, 21)
        assert (fit.estimates["mean"], fit.se["mean"]) == pytest.approx((catch.mean(), (spread / 6) ** 0.5))
        assert fit.estimates["variance"] == pytest.approx(spread - 0.25 / 3)
        np.testing.assert_allclose(fit.estimates["vessel"], catch.mean(0) - catch.mean(), atol=1e-8)
        np.testing.assert_allclose(fit.estimates["year"], (catch.mean(1) - catch.mean()) * (1 - 0.25 / 3 / spread))
        assert fit.correlation.loc["vessel[Ægir]", "vessel[=B]"] == pytest.approx(-0.5)
        half = (spread * np.expm1(3.841459 / 6)) ** 0.5
        assert fit.studies["profile mean"].upper == pytest.approx(catch.mean() + half, rel=1e-4)
        assert list(fit.studies) == ["profile mean", "bootstrap", "sample", "laplace_check"]
    for name in (path.name for path in folder.glob("*.csv")):
        was = pd.read_csv(folder / name)
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name)[was.columns], was)
    assert (tmp_path / "posterior.nc").read_bytes() == (folder / "posterior.nc").read_bytes()


if __name__ == "__main__":
    record = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    for part, find in PARTS.items():  # nothing is ever struck out
        entries = pd.DataFrame(sorted(set(find()) | (pinned(part) if part in record else set())))
        record[part] = entries.groupby(0)[1].agg("  ".join).to_dict()
    PINNED.write_text(json.dumps(record, indent=1) + "\n")
