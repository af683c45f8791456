"""Every public name, argument and field is documented, and is in the reference."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest

import dcg_net
import dcg_net.apps
from dcg_net.apps.modeling.opti import OptiSolution
from dcg_net.solvers.options import SolverKeywords
from tests.manual import ROOT

PUBLIC = {name: getattr(home, name) for home in (dcg_net, dcg_net.apps) for name in home.__all__}
DOCUMENTED = PUBLIC | {"SolverKeywords": SolverKeywords, "OptiSolution": OptiSolution}


def members(cls):
    """Return the public attributes that a class and its bases in this package define."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("dcg_net")]
    names = {name for base in bases for name in [*vars(base), *inspect.get_annotations(base)]}
    return {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}


def has_own_docstring(member):
    return callable(member) or isinstance(member, property)


def described(thing, section):
    """Return the names that have a description in a section of a NumPy-style docstring."""
    text = inspect.cleandoc(thing.__doc__ or "")
    found = re.search(rf"^{section}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", text, re.S | re.M)
    entries = re.findall(r"^(\S[^:\n]*?)(?: :.*)?\n    \S", found[1] if found else "", re.M)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def arguments(thing):
    if inspect.isclass(thing):
        is_written = inspect.isfunction(thing.__init__) and not dataclasses.is_dataclass(thing)
        return arguments(thing.__init__) if is_written else set()
    return set(inspect.signature(thing).parameters) - {"self"} if callable(thing) else set()


CLASSES = {name: thing for name, thing in DOCUMENTED.items() if inspect.isclass(thing)}
EVERYTHING = DOCUMENTED | {
    f"{owner}.{name}": member
    for owner, cls in CLASSES.items()
    for name, member in members(cls).items()
    if has_own_docstring(member)
}


@pytest.mark.parametrize("name", EVERYTHING)
def test_the_docstring_describes_exactly_the_arguments(name):
    thing = EVERYTHING[name]
    assert thing.__doc__
    assert not thing.__doc__.startswith(f"{name}("), "a dataclass has made this one up"
    assert described(thing, "Parameters") == arguments(thing)


@pytest.mark.parametrize("name", CLASSES)
def test_the_docstring_describes_every_field(name):
    cls = CLASSES[name]
    fields = {field for field, member in members(cls).items() if not has_own_docstring(member)}
    sections = [described(base, it) for base in cls.__mro__ for it in ("Attributes", "Parameters")]
    assert fields <= set().union(*sections)


def test_the_reference_lists_every_public_name_with_its_source():
    page = (ROOT / "docs/reference.md").read_text()
    listed = dict(re.findall(r"^### \[(\w+)\]\(\.\./(.*)\.py\)$", page, re.M))
    assert listed == {name: it.__module__.replace(".", "/") for name, it in DOCUMENTED.items()}


def shows_output(thing):
    """The others are fragments, which need an agent or a daemon that is running already."""
    examples = doctest.DocTestParser().get_examples(thing.__doc__ or "")
    needs_a_script = any(re.search("await|__main__", example.source) for example in examples)
    return any(example.want for example in examples) and not needs_a_script


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, it in EVERYTHING.items() if shows_output(it)])
def test_an_example_gives_the_output_that_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = EVERYTHING[name].__doc__, PUBLIC | {"np": np}
    test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
