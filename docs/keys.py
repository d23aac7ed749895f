"""Writes keys.md from the fields of `Study`."""

from itertools import groupby
from operator import attrgetter
from pathlib import Path

from nlcool_xsuite.study.keys import KEYS

PAGE = Path(__file__).with_name("keys.md")
_TOP = """\
<!-- Written by `python -m docs.keys`. Edit nlcool_xsuite/study/keys.py instead. -->

# Keys and flags

Each key can stand in a [study file](command-line.md#study-files) or in an `nc.Study`. With dashes
it is a flag, so `max_kick` is `--max-kick`, and a switch is turned off as in `--no-verify`. A bare
number is in the first unit that is named, except that a kick must state its own.
[Any unit](experiment.md#units) may have a prefix.
"""


def page() -> str:
    lines = [_TOP]
    for group, keys in groupby(KEYS.values(), attrgetter("group")):
        lines += [
            f"## {group.capitalize()}\n",
            "| key | meaning | unit | default |",
            "|---" * 4 + "|",
        ]
        lines += [f"| `{key.name}` | {key.meaning} | {key.unit} | {key.default} |" for key in keys]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
