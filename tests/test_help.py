"""help() answers: every public name explains its arguments and result, and its examples run."""

import doctest
import functools
import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest

import admbpy as ad
from admbpy import fisheries
from admbpy.porting import admb

# admbpy makes these and hands them over, so nobody needs to know their constructors' arguments.
MADE_BY_ADMBPY = {"Comparison", "Fit", "Model", "Objective", "Problem", "Result"}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("admbpy")


def public_objects():
    """Each public function, class, method and property, once: under the first name that reaches it."""
    found = {}
    for prefix, package in (("ad", ad), ("fisheries", fisheries)):
        for name in package.__all__:
            thing = getattr(package, name)
            if callable(thing):
                found.setdefault(thing, f"{prefix}.{name}")
            for key in dir(thing) if inspect.isclass(thing) else ():
                member = inspect.getattr_static(thing, key)
                function = member.fget if isinstance(member, property) else member
                function = member.func if isinstance(member, functools.cached_property) else function
                function = getattr(function, "__func__", function)  # of a class method or a static method
                if not key.startswith("_") and inspect.isfunction(function) and is_ours(function):
                    found.setdefault(getattr(thing, key), f"{prefix}.{name}.{key}")
    return {name: thing for thing, name in found.items()}


PUBLIC = public_objects()
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]


def explained(docstring):
    """The names that have an entry under one of the headings for arguments."""
    sections = re.findall(r"^(?:Args|Keyword Args|Attributes):\n((?:(?:    .*)?\n)*)", docstring + "\n", re.MULTILINE)
    return set(re.findall(r"^    \*{0,2}(\w+)(?: \(.*?\))?:", "".join(sections), re.MULTILINE))


def arguments(function, docstring):
    """The names that need an entry. Keywords that are gathered under Unpack[...] count one by one."""
    for name, parameter in inspect.signature(function).parameters.items():
        unpacked = re.fullmatch(r"(?:typing\.)?Unpack\[(?:\w+\.)*(\w+)\]", str(parameter.annotation))
        if unpacked:
            yield from inspect.unwrap(function).__globals__[unpacked[1]].__annotations__
        elif parameter.kind is parameter.VAR_KEYWORD and "\nKeyword Args:\n" in docstring:
            continue  # that section stands for it
        elif name != "self" and not name.startswith("_"):
            yield name


@pytest.mark.parametrize("name", PUBLIC)
def test_help_explains_each_argument_and_the_result(name):
    thing = PUBLIC[name]
    docstring = thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)  # a method may inherit its text
    assert docstring, "There is no docstring."
    docstring = inspect.cleandoc(docstring)
    if not callable(thing):  # a property
        return
    if inspect.isclass(thing) and (issubclass(thing, Exception) or thing.__name__ in MADE_BY_ADMBPY):
        return
    assert set(arguments(thing, docstring)) - explained(docstring) == set()
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields):$", docstring, re.MULTILINE), "The result is not explained."


def test_each_of_admbs_own_names_says_what_it_is():
    """Their users know the arguments from ADMB, so a line is enough."""
    assert [name for name in admb.__all__ if callable(getattr(admb, name)) and not getattr(admb, name).__doc__] == []


def test_the_main_names_have_examples():
    methods = [f"Model.{method}" for method in ("data", "table", "param", "random", "observe", "report")]
    main = ["fit", "Model", "Distribution", "Normal", "where", "posfun", *methods]
    assert {f"ad.{name}" for name in main} - set(WITH_EXAMPLES) == set()


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ad": ad, "fisheries": fisheries, "np": np, "jnp": jnp, "__name__": "example"}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    outcome = runner.run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
