"""`help()` tells each argument of every public name, with its unit and default, and the result."""

import dataclasses
import inspect
import re
from functools import cached_property

import pytest

import nlcool_xsuite as nc

# A unit stands in brackets. These words say that a number has none.
UNIT = re.compile(r"\[.+\]|dimensionless|[Ss]hare|factor|relative|tune")


def public_objects():
    for module in (nc, nc.theory, nc.plots):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                yield name, thing
                yield from members(thing) if inspect.isclass(thing) else ()


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("nlcool_xsuite")]
    for name in sorted({name for base in ours for name in vars(base)}):
        member = inspect.getattr_static(cls, name)
        member = getattr(member, "__func__", member)
        is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
        if is_code and (name == "__call__" or not name.startswith("_")):
            yield f"{cls.__name__}.{name}", member


def section(doc, heading):
    found = re.search(rf"^{heading}:\n((?:    .*\n?)+)", doc, re.MULTILINE)
    return found[1] if found else ""


def entries(doc, heading):
    found = re.findall(r"^    \**(\w+): (.*(?:\n {8}.*)*)", section(doc, heading), re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in found}


def arguments(thing):
    if thing is nc.OneTurnMap:  # Xsuite makes its constructor.
        kind = inspect.Parameter.KEYWORD_ONLY
        return [inspect.Parameter(n, kind, default=0, annotation=float) for n in thing._xofields]
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    found = inspect.signature(thing).parameters.values()
    return [each for each in found if each.name not in ("self", "cls")]


def states_default(text, default):
    if "default" not in text:
        return False
    if isinstance(default, bool | str):
        return str(default) in text
    if isinstance(default, int | float):
        numbers = re.findall(r"default (\d[\d,]*(?:\.\d+)?)", text)
        return default in [float(each.replace(",", "")) for each in numbers]
    return True


PUBLIC = {
    name: thing
    for name, thing in public_objects()
    if not (thing.__doc__ or "").startswith("Internal: ") or "." not in name
}
RECORDS = ("Result", "Design", "Ring", "Plan", "Waveform")


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {*RECORDS, "Study", "Region"}))
def test_arguments_and_results_are_explained(name):
    thing = PUBLIC[name]
    assert thing.__doc__
    doc = inspect.cleandoc(thing.__doc__)
    said = entries(doc, "Args")
    assert list(said) == [each.name for each in arguments(thing)]
    for each in arguments(thing):
        if each.default is not each.empty:
            assert states_default(said[each.name], each.default), each.name
        if re.search("float|Floats", str(each.annotation)) and each.name not in ("at", "knobs"):
            assert UNIT.search(said[each.name]), each.name
    if inspect.isfunction(inspect.unwrap(thing)):
        assert bool(section(doc, "Returns")) == (thing.__annotations__["return"] is not None)


@pytest.mark.parametrize("name", RECORDS)
def test_fields_are_explained(name):
    said = entries(inspect.getdoc(PUBLIC[name]), "Attributes")
    assert list(said) == [field.name for field in dataclasses.fields(PUBLIC[name])]


def test_every_key_of_a_study_is_explained_with_its_default():
    said = entries(inspect.getdoc(nc.Study), "Args")
    assert list(said) == list(nc.Study.model_fields)
    assert said["max_kick"].endswith("[rad]. By default: none.")
    assert said["max_core_lost"].endswith("By default: 0.001.")
    assert said["verify"].endswith("By default: on.")
