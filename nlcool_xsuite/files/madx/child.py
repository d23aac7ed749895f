"""Runs a job in MAD-X, and writes the ring that comes of it as JSON.

It is a program of its own, started in a scratch folder, and imports nothing of the package.
"""

import json
import math
import resource
from contextlib import suppress
from pathlib import Path
from typing import Any

from cpymad import libmadx

_LARGEST_FILE = 2**30


def main() -> None:
    order = json.loads(Path("nlcool_order.json").read_text())
    # If the parent is killed, these still end a job that never would.
    resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(order["seconds"]) + 5,) * 2)
    resource.setrlimit(resource.RLIMIT_FSIZE, (_LARGEST_FILE,) * 2)
    answer, home = {}, Path.cwd()

    def tell(**facts: Any) -> None:
        answer.update(facts)
        (home / "nlcool_answer.json").write_text(json.dumps(answer))

    libmadx.start()
    libmadx.input(order["job"])
    libmadx.input("option, -echo, -warn, -info;")
    names = list(dict.fromkeys([*libmadx.get_sequence_names(), *order["lines"]]))
    tell(names=names)
    in_use = None
    with suppress(RuntimeError):  # The last one defined counts as active, even if never used.
        active = libmadx.get_active_sequence_name()
        in_use = active if libmadx.is_sequence_expanded(active) else order["in_use"]
    name = order["name"] or in_use or (names[0] if len(names) == 1 else None)
    libmadx.input("beam;")  # `use` needs one. This changes none that was given.
    if name is None or name not in names:
        return tell(names=sorted(names, key=lambda each: not _is_closed(each)))
    libmadx.input(order["afterwards"].replace("{name}", name))
    tell(solenoids=_revive_solenoids(order["solenoids"]))
    if not libmadx.is_sequence_expanded(name):  # It would wipe the errors.
        libmadx.input(f"use, sequence={name};")
    ring = {
        "name": name,
        "elements": [_element(name, i) for i in range(libmadx.get_expanded_element_count(name))],
        "variables": {each: _variable(each) for each in libmadx.get_globals()},
        "beam": {key: each.value for key, each in libmadx.get_sequence_beam(name)["data"].items()},
    }
    tell(ring=ring)
    libmadx.input(f"beam, sequence={name}, radiate=false; twiss, sequence={name}, table=nlcool;")
    if libmadx.table_exists("nlcool") and (summary := libmadx.get_table_summary("nlcool")):
        tell(optics={key: summary.get(key) for key in ("q1", "q2", "dq1", "dq2")})
    return None


def _revive_solenoids(formulas: dict[str, str]) -> list[str]:
    """MAD-X 5.09 works out `ks :=` only once, as it is defined. Returns those that this changed."""
    changed = []
    for name, formula in formulas.items():
        if (index := libmadx.get_global_element_index(name)) >= 0:
            frozen = libmadx.get_global_element(index)["data"]["ks"].value
            libmadx.input(f"{name}, ks := {formula};")
            changed += [name] * (not math.isclose(frozen, libmadx.eval(formula)))
    return changed


def _is_closed(name: str) -> bool:
    libmadx.input(f"use, sequence={name};")
    elements = (
        _element(name, i)["values"] for i in range(libmadx.get_expanded_element_count(name))
    )
    angle = sum(each.get("angle") or each.get("knl", [0])[0] for each in elements)
    return abs(abs(angle) / (2 * math.pi) - 1) < 0.01


def _variable(name: str) -> tuple[float, str | None]:
    variable = libmadx.get_var(name)
    return variable.value, variable.expr


def _element(sequence: str, index: int) -> dict[str, Any]:
    node = libmadx.get_expanded_element(sequence, index)
    stated = {key: each for key, each in node["data"].items() if each.value or each.expr}
    errors = {key: list(node[key]) for key in ("align_errors", "field_errors") if node[key]}
    return {
        **{key: node[key] for key in ("node_name", "base_type", "length", "chkick", "cvkick")},
        "values": {key: each.value for key, each in stated.items()},
        "formulas": {key: each.expr for key, each in stated.items() if each.expr},
        "errors": errors,
    }


if __name__ == "__main__":
    main()
