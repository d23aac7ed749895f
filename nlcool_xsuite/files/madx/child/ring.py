"""The ring that MAD-X holds after a job, and what MAD-X itself makes of it."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from cpymad import libmadx

_REFERENCE = re.compile(r"([a-z_][\w.$%]*) ?-> ?(\w+)")
_CONSTANT = 0
_OFFSETS = ("dx", "dy", "ds", "dphi", "dtheta", "dpsi")
_RAYS, _PROBES_PER_RAY = 8, 32
_NEEDS_SLICING = ("sextupole", "octupole", "elseparator")
"""MAD-X's `track` takes none of these with a length."""
_RF = ("rfcavity", "crabcavity", "rfmultipole")


def findings(order: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """One after another, since MAD-X ends its process on a ring that it cannot work out."""
    _say("option, -echo, -warn, -info; assign, echo=terminal;")
    names = list(dict.fromkeys(filter(None, [*libmadx.get_sequence_names(), *order["lines"]])))
    in_use = None
    with suppress(RuntimeError):  # The last one defined counts as active, even if never used.
        active = libmadx.get_active_sequence_name()
        in_use = active if libmadx.is_sequence_expanded(active) else order["in_use"]
    name = order["name"] or in_use or (names[0] if len(names) == 1 else None)
    _say("beam;")  # `use` needs one. This changes none that was given.
    if name is None or name not in names:
        yield {"names": sorted(names, key=lambda each: not _is_closed(each))}
        return
    _say(order["afterwards"])
    yield {"solenoids": _revive_solenoids(order["solenoids"])}
    is_ready = libmadx.sequence_exists(name) and libmadx.is_sequence_expanded(name)
    _say(f"{'set' if is_ready else 'use'}, sequence={name};")  # `use` wipes the errors.
    nodes = _nodes(name)
    if is_ready and _is_cut(name, len(nodes)):
        yield {"is_cut": True}
        return
    _mark_idle_offsets(name, nodes)
    beam = {key: each.value for key, each in libmadx.get_sequence_beam(name)["data"].items()}
    beam["keeps_orbit_kicks"] = order["keeps_orbit_kicks"]
    variables = {each: _stated(libmadx.get_var(each)) for each in libmadx.get_globals()}
    ring = {"name": name, "is_line": name in order["lines"], "elements": nodes}
    ring["constants"] = [each for each in variables if libmadx.get_var_type(each) == _CONSTANT]
    ring["has_own_beam"] = name in libmadx.get_beam_names()
    yield {"ring": ring | {"variables": variables, "beam": beam}}
    if order["with_behaviour"]:
        yield from _behaviour(name, nodes, beam["bv"])


def _say(statements: str) -> None:
    """One at a time, since after a job's `stop` MAD-X takes no more than that."""
    for statement in statements.split(";")[:-1]:
        libmadx.input(statement + ";")


def _is_cut(name: str, count: int) -> bool:
    """Whether `use` has taken only a range of the sequence."""
    _say(f"select, flag=survey, clear; survey, sequence={name};")
    return len(_column("x", "survey")) < count


def _mark_idle_offsets(name: str, nodes: list[dict[str, Any]]) -> None:
    """MAD-X moves an element by the dx and the like that it had when it was placed."""
    if not any(node["values"].get(key) for node in nodes for key in _OFFSETS):
        return
    tables = []
    for option in ("", ", perm_align_survey"):
        _say(f"select, flag=survey, clear; survey, sequence={name}{option};")
        columns = ("x", "y", "z", "theta", "phi", "psi")
        tables.append(np.transpose([_column(key, "survey") for key in columns]))
    names = libmadx.get_table_column("survey", "name", "all")
    entries = (row for row, each in zip(tables[1], names, strict=True) if ".ENT" in each.upper())
    for node, plain in zip(nodes, [tables[0][0], *tables[0]], strict=False):
        if node["name"].startswith("drift_") or (moved := next(entries, None)) is None:
            continue
        for keys, part in ((_OFFSETS[:3], slice(3)), (_OFFSETS[3:], slice(3, 6))):
            if np.abs(moved - plain)[part].max() < 1e-12 and node["base_type"] != "translation":
                node["idle"] = node.get("idle", []) + [x for x in keys if node["values"].get(x)]


def _behaviour(name: str, nodes: list[dict[str, Any]], way: float) -> Iterator[dict[str, Any]]:
    if name in libmadx.get_beam_names():
        _say(f"beam, sequence={name}, radiate=false;")
    _say("beam, radiate=false; select, flag=interpolate, clear;")
    cavities = {n["name"] for n in nodes if n["base_type"] in _RF and n["values"].get("volt")}
    if cavities and _twiss(name, "rmatrix"):
        sides = range(1, 7)
        yield {"matrix": [[_column(f"re{i}{j}")[-1] for j in sides] for i in sides]}
    _say("".join(f"{each}, volt=0;" for each in cavities))
    if not _twiss(name, "ripken"):
        return
    summary = libmadx.get_table_summary("twiss")
    yield {
        "optics": {key: summary.get(key) for key in ("q1", "q2", "dq1", "dq2")},
        "orbit": [_column(plane) for plane in "xy"],
        "beta": [np.add(_column(f"beta{i}1"), _column(f"beta{i}2")).tolist() for i in (1, 2)],
    }
    sizes = [abs(s) for n in nodes for k in ("aperture", "aper_vx") for s in n["values"].get(k, ())]
    is_thick = any(n["length"] and n["base_type"] in _NEEDS_SLICING for n in nodes)
    if any(sizes) and way > 0 and not is_thick:  # With bv = −1, `track` is not `twiss`'s ring.
        yield _survivors(min(filter(None, sizes)))


def _twiss(name: str, option: str) -> bool:
    _say(f"delete, table=twiss; twiss, sequence={name}, {option};")
    return bool(libmadx.table_exists("twiss") and libmadx.get_table_summary("twiss"))


def _column(name: str, table: str = "twiss") -> list[float]:
    return list(libmadx.get_table_column(table, name, "all").tolist())


def _survivors(size: float) -> dict[str, Any]:
    """Who lasts a turn, of probes on rays from the closed orbit to beyond the tightest aperture."""
    radii = size * np.geomspace(0.1, 4, _PROBES_PER_RAY)
    points = np.outer(np.exp(2j * np.pi * (np.arange(_RAYS) + 0.25) / _RAYS), radii)
    x, px, y, py = (_column(key)[0] for key in ("x", "px", "y", "py"))
    starts = [[x + each.real, px, y + each.imag, py] for each in points.ravel().tolist()]
    rows = "".join("start, x={!r}, px={!r}, y={!r}, py={!r};".format(*each) for each in starts)
    run = "run, turns=1, maxaper={1, 1, 1, 1, 1e9, 1};"  # As xtrack's global aperture.
    _say(f"track, onepass, aperture, onetable, recloss; {rows} {run} endtrack;")
    lost = _column("number", "trackloss") if libmadx.table_exists("trackloss") else []
    is_kept = ~np.isin(1 + np.arange(points.size), lost).reshape(points.shape)
    return {"probes": starts, "survivors": is_kept.sum(axis=1).tolist()}


def _revive_solenoids(formulas: dict[str, str]) -> list[str]:
    """MAD-X 5.09 works out `ks :=` only once, as it is defined. Returns those that this changed."""
    changed = []
    for name, formula in formulas.items():
        if (index := libmadx.get_global_element_index(name)) >= 0:
            frozen = libmadx.get_global_element(index)["data"]["ks"].value
            _say(f"{name}, ks := {formula};")
            if not math.isclose(frozen, libmadx.eval(formula)):
                changed.append(name)
    return changed


def _is_closed(name: str) -> bool:
    _say(f"use, sequence={name};")
    values = (node["values"] for node in _nodes(name))
    angle = sum(each.get("angle") or each.get("knl", [0])[0] for each in values)
    return abs(abs(angle) / (2 * math.pi) - 1) < 0.01


def _stated(parameter: Any) -> tuple[Any, Any]:
    """Its value, and its formula in variables alone."""
    text = parameter.expr
    return parameter.value, [*map(_plain, text)] if isinstance(text, list) else _plain(text)


def _plain(formula: str | None) -> str | None:
    """With what each `element->attribute` stands for: a formula, or else a number."""

    def meant(found: re.Match[str]) -> str:
        index = libmadx.get_global_element_index(found[1])
        held = libmadx.get_global_element(index)["data"].get(found[2]) if index >= 0 else None
        own = held.expr if held and isinstance(held.expr, str) else None
        return f"({_plain(own) or repr(libmadx.eval(found[0]))})"

    return formula and _REFERENCE.sub(meant, formula)


@cache
def _defaults(base_type: str) -> dict[str, Any]:
    data = libmadx.get_global_element(libmadx.get_global_element_index(base_type))["data"]
    return {key: (each.value, each.expr) for key, each in data.items()}


@cache
def _says_kmin(name: str) -> bool:
    if (index := libmadx.get_global_element_index(name)) < 0:
        return False
    element = libmadx.get_global_element(index)
    parent = element["parent"]
    return parent != name and (bool(element["data"]["kmin"].inform) or _says_kmin(parent))


def _nodes(sequence: str) -> list[dict[str, Any]]:
    """With the attributes that differ from their defaults."""
    nodes = []
    for index in range(libmadx.get_expanded_element_count(sequence)):
        node = libmadx.get_expanded_element(sequence, index)
        usual = _defaults(node["base_type"])
        stated = {
            key: _stated(each)
            for key, each in node["data"].items()
            if key != "at" and (each.value, each.expr) != usual.get(key)
        }
        if "kmax" in stated and _says_kmin(node["name"]):  # A kmin of 0 makes it unipolar.
            stated.setdefault("kmin", (0.0, None))
        kinds = ("align_errors", "field_errors", "phase_errors")
        kept = ("name", "node_name", "base_type", "length", "chkick", "cvkick")
        nodes.append(
            {key: node[key] for key in kept}
            | {"values": {key: value for key, (value, _) in stated.items()}}
            | {"formulas": {key: text for key, (_, text) in stated.items() if text}}
            | {"errors": {key: list(node[key]) for key in kinds if node[key]}}
        )
    return nodes
