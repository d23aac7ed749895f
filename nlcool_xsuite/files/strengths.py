"""settings.str: the knobs of a plan, as MAD-X reads them."""

import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.$]*")
_PREFACE = (
    "! Call this after the lattice's own files. A variable that those copy at once, with =\n"
    "! and not :=, has to be set before them as well.\n"
)


def save_strengths(path: Path, given: Mapping[str, float], chosen: Mapping[str, float]) -> None:
    given = {knob: value for knob, value in given.items() if knob not in chosen}
    text = assignments("As they were set", given) + assignments("As the design chose them", chosen)
    path.write_text(_PREFACE + text, encoding="utf-8")


def assignments(heading: str, knobs: Mapping[str, float]) -> str:
    text = f"\n! {heading}\n" if knobs else ""
    for knob, value in knobs.items():
        if _NAME.fullmatch(knob):
            text += f"{knob} = {value!r};\n"
        else:
            # Some readers end a statement at a semicolon even within a comment.
            quoted = json.dumps(knob).replace(";", r"\u003b")
            text += f"! {quoted} is {value!r}, and has no name in MAD-X\n"
            warnings.warn(
                f"The knob {knob!r} has no name in MAD-X, so settings.str only mentions it",
                stacklevel=1,
            )
    return text
