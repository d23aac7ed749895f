"""What a strength file needs beside its knobs, for MAD-X to hold the ring that was tracked.

A knob's new value does not reach what the files copied from it, matched to it or built with it. So
MAD-X is given the files and the strength file, and is asked what still differs.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import xtrack as xt

from ...backend import knobs as graph
from ...backend.differences import difference
from ...base.exceptions import NlcoolError
from ...base.progress import stage
from ..strengths import Handover
from .loading import Held, MadxJob
from .nodes import ALIGNMENT
from .variables import in_use

_ALIGNMENT = *ALIGNMENT, "mrex", "mrey", "mredx", "mredy", "arex", "arey", "mscalx", "mscaly"


@stage("Checking the strength file")
def hand_over(
    job: MadxJob, knobs: Mapping[str, float], given: Sequence[str], tracked: xt.Line
) -> Handover:
    """`given` are the knobs that the user set, without which the files may make no ring."""
    refusal = None
    for before in dict.fromkeys([(), tuple(given)]):
        try:
            return _completed(job, knobs, before, tracked)
        except NlcoolError as error:
            refusal = error
    return Handover(gap=f"the files cannot be read with it ({refusal})")


def _completed(
    job: MadxJob, knobs: Mapping[str, float], before: Sequence[str], tracked: xt.Line
) -> Handover:
    """From the gentlest remedy to the harshest, for as long as something differs."""
    assignments = "".join(f"{knob} = {value!r};" for knob, value in knobs.items())

    def loaded(more: Sequence[str]) -> tuple[str, Held]:
        line, ring = job.held({knob: knobs[knob] for knob in before}, assignments + "".join(more))
        return difference(line, tracked), ring

    more: tuple[str, ...] = ()
    gap, ring = loaded(more)
    if gap:
        meant_line, meant = job.held(knobs)
        if job.is_parsed:
            meant, ring = _parsed(meant_line), _parsed(job.held({}, assignments)[0])
        remedies = _variables, _attributes, _errors, _use, _errors
        for remedy in remedies[: 1 if job.is_parsed else None]:
            if gap and (new := list(remedy(ring, meant))):
                gap, ring = loaded(more := (*more, *new))
        if gap:  # A `use` that does not help would only wipe what a `correct` has found.
            more = tuple(takewhile(lambda each: not each.startswith("use,"), more))
    return Handover(more, tuple(before), gap)


def _parsed(line: xt.Line) -> Held:
    """Of a line from xtrack's parser, whose elements may follow any of its variables."""
    plain = (name for name in graph.names(line) if not graph.governors(line, name))
    return {"variables": {name: (graph.value_of(line, name), None) for name in plain}}


def _variables(ring: Held, meant: Held) -> Iterator[str]:
    wanted = in_use(meant) - set(ring["constants"]) if "elements" in meant else meant["variables"]
    for name, (value, formula) in meant["variables"].items():
        own, own_formula = ring["variables"].get(name, (0.0, None))
        if name in wanted and (formula != own_formula or (not formula and value != own)):
            yield f"{name} := {formula};" if formula else f"{name} = {value!r};"
    if (beam := meant.get("beam")) and beam["pc"] != ring["beam"]["pc"]:
        own = f"sequence={meant['name']}, " if meant["has_own_beam"] else ""
        yield f"beam, {own}pc={beam['pc']!r};"


def _attributes(ring: Held, meant: Held) -> Iterator[str]:
    held = {node["name"]: node["values"] for node in ring["elements"]}
    for name, values in {x["name"]: x["values"] for x in meant["elements"]}.items():
        if name.startswith("drift_") or "$" in name or name not in held:
            continue
        for key in sorted(values.keys() | held[name].keys()):
            own = held[name].get(key)
            value = values.get(key, [0.0] if isinstance(own, list) else 0.0)
            if own != value and np.asarray(value).dtype == float:
                yield f"{name}, {key}={_written(value)};"


def _errors(ring: Held, meant: Held) -> Iterator[str]:
    """One of the field may be relative to a strength, and `use` wipes them all."""
    held = {node["node_name"]: node["errors"] for node in ring["elements"]}
    for node in meant["elements"]:
        errors, own = node["errors"], held.get(place := node["node_name"], {})
        chosen = (
            f"eoption, add=false; select, flag=error, clear; select, flag=error, range={place};"
        )
        if (field := errors.get("field_errors")) and field != own.get("field_errors"):
            normal, skew = (_written(np.trim_zeros(each, "b") or [0.0]) for each in field)
            yield f"{chosen} efcomp, dkn={normal}, dks={skew};"
        if (pose := errors.get("align_errors")) and pose != own.get("align_errors"):
            pairs = (f", {key}={x!r}" for key, x in zip(_ALIGNMENT, pose, strict=True) if x)
            yield f"{chosen} ealign{''.join(pairs)};"


def _use(ring: Held, meant: Held) -> Iterator[str]:
    """Only this moves elements and changes their lengths."""
    yield f"use, sequence={meant['name']};"


def _written(value: Any) -> str:
    return f"{{{', '.join(map(repr, value))}}}" if isinstance(value, list) else repr(value)
