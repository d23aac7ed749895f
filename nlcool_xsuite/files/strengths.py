"""settings.str: the knobs of a plan, as MAD-X reads them."""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.$]*")
_PREFACE = "! Call this once, after the lattice's own files.\n"


class Handover(NamedTuple):
    """What came of loading the lattice afresh with the strength file."""

    statements: Sequence[str] = ()
    """What it needs beside the knobs."""
    before: Sequence[str] = ()
    """The knobs without which the lattice cannot be read at all."""
    gap: str = ""
    """How the ring still differs from the tracked one, if it does."""


def save_strengths(
    path: Path,
    given: Mapping[str, float],
    chosen: Mapping[str, float],
    handover: Handover | None = None,
) -> None:
    """With no `handover`, only an Xsuite line's own knobs have been tried."""
    text, given = _PREFACE, {knob: value for knob, value in given.items() if knob not in chosen}
    if handover is None:
        text += "! It has not been tried in MAD-X, whose files may have copied a knob with =.\n"
    statements, before, gap = handover or Handover()
    if before:
        text += f"! The lattice cannot be read unless {', '.join(before)} is set before it too.\n"
    if gap:
        said = " ".join(gap.replace(";", ",").split())
        text += f"! WARNING: this does not give the ring that was tracked, since {said}.\n"
    text += assignments("As they were set", given) + assignments("As the design chose them", chosen)
    if statements:
        text += "\n! What the lattice's files would have made of those, and do not follow\n"
    path.write_text(text + "".join(f"{each}\n" for each in statements), encoding="utf-8")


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
