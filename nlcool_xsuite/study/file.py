"""Study files: TOML whose keys are the flags, under headings that are there only for the reader."""

import re
import tomllib
import warnings
from collections.abc import Callable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import tomli_w

from ..base import checks
from ..base.atomic import staged_file
from ..base.exceptions import FileError, InputError, suggest
from ..base.numerals import COULD_BE_THOUSANDS, to_number
from ..beams.kinds import KINDS
from ..files.lattices import BUILT_IN_ACTIONS, built_in_name
from ..files.text import decode, read_bytes
from .keys import FORMAT_VERSION, TABLES, Study

_STRING = re.compile(r"""("(?:[^"\\]|\\.)*"|'[^']*')""")
_ASSIGNMENT = re.compile(r"(\s*[\w.-]+\s*=\s*)([-+.\d][\w.,+-]*)\s*;?\s*")
_TOKEN = re.compile(r"(?<![\w.+-])[-+]?[.\d][\w.+-]*|\b(?:true|false)\b", re.IGNORECASE)
_GROUPS = sorted({Study.group_of(key) for key in Study.model_fields})


def load_study(path: str | Path) -> Study:
    """Read a study file.

    Args:
        path: A TOML file. Paths in it are relative to its own folder.

    Returns:
        The `Study`.
    """
    path = Path(path)
    text, assumed_code_page = decode(read_bytes(path), path)
    try:
        document = tomllib.loads(_as_strict_toml(text, path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(f"{path}: {error}; write key = value, with text in quotes") from None
    values = _flatten(document, path)
    version = values.get("format_version")
    checks.check_version(str(path), values.pop("format_version", 1), FORMAT_VERSION)
    if version == 2 and values.get("goal") == "clean" and "particles" in values:
        values.setdefault("crowd", False)  # Such a file repeats a run on a sample that did not.
    is_repeat = values.keys() & {"particles", "schedule"} and values.get("beam", KINDS[0]) in KINDS
    if version in (1, 2, 3) and is_repeat:
        values.setdefault("replicas", 1)  # Likewise on one that had none.
    if values.pop("run_madx", False):
        warnings.warn(
            f"run_madx in {path} is ignored; only --run-madx gives that leave", stacklevel=2
        )
    if assumed_code_page and not repr(values).isascii():
        warnings.warn(f"{path} is not UTF-8; its accents were read as Windows-1252", stacklevel=2)
    try:
        study = Study.of(values)
        is_mapped = study.model == "line" and built_in_name(study.lattice) not in ("simple", "map")
        if version in (1, 2, 3) and is_mapped and values.keys() & {"particles", "schedule"}:
            study = Study.of({"maps": False} | values)  # And through every element.
    except InputError as error:
        key = re.sub(r"^unknown key '", "", str(error)).split()[0].strip("';").split(".")[-1]
        found = re.search(
            rf"^[ \t]*{re.escape(key)}\b", text.lower().replace("-", "_"), re.MULTILINE
        )
        line = f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""
        raise InputError(f"{path}{line}: {error}") from None
    return map_paths(study, lambda name: str(path.parent / Path(name).expanduser()))


def save_study(study: Study, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the keys that differ from their defaults. Paths are written as they stand."""
    document: dict[str, Any] = {"format_version": FORMAT_VERSION}
    for key, value in study.updated({"run_madx": False}).given().items():
        document.setdefault(Study.group_of(key), {})[key] = value
    with staged_file(Path(path), overwrite) as staged:
        staged.write_text(tomli_w.dumps(document), encoding="utf-8")


def is_path(key: str, value: Any) -> bool:
    names = {"lattice": BUILT_IN_ACTIONS, "beam": KINDS}
    names |= dict.fromkeys(("schedule", "detuning", "tune_curve", "wake", "out"), ())
    names |= dict.fromkeys(("plan", "pickup", "profile"), ())
    return key in names and isinstance(value, str) and value.lower() not in names[key]


def map_paths(study: Study, change: Callable[[str], str]) -> Study:
    """The study with every path in it changed, those along the axes of a scan too."""

    def changed(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [changed(key, each) for each in value]
        return change(value) if is_path(key, value) else value

    values = {key: changed(key, value) for key, value in study.given().items()}
    return Study.of(
        values
        | {"vary": {key: changed(key.replace("-", "_"), axis) for key, axis in study.vary.items()}}
    )


def _flatten(document: dict[str, Any], path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for heading, content in document.items():
        name = _key(heading)
        is_group = isinstance(content, dict) and name not in TABLES
        if is_group and name not in _GROUPS:
            raise InputError(f"{path}: unknown heading [{heading}]; {suggest(name, _GROUPS)}")
        for key, value in content.items() if is_group else [(name, content)]:
            if _key(key) in values:
                raise InputError(f"{path}: {key} is given twice; remove one")
            values[_key(key)] = value
    for name in ("vary", "free"):
        if isinstance(values.get(name), dict):
            axes = {_key(key): axis for key, axis in values[name].items()}
            for table in ("set", "ring_error", "known_error"):
                if isinstance(axes.get(table), dict):
                    axes |= _dotted(axes.pop(table), f"{table}.")
            values[name] = axes
    if isinstance(values.get("set"), dict):
        values["set"] = _dotted(values["set"])
    return values


def _dotted(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML takes the dot in a knob such as on_mo.b1 for a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, dict) and not {"start", "stop", "num"} & value.keys()
        flat |= _dotted(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat


def _key(key: str) -> str:
    return key if key.startswith("set.") else key.strip().lower().replace("-", "_")


def _as_strict_toml(text: str, path: Path) -> str:
    """Mend, line for line, what people type that has only one meaning."""
    lines, started = [], False
    for number, line in enumerate(text.split("\n"), 1):
        if '"' not in line:
            line = re.sub("[“”„]", '"', line)
        parts = _STRING.split(line)
        for index in range(0, len(parts), 2):
            if comment := re.search(r"#|!|//|^\s*;", parts[index]):
                parts[index:] = [parts[index][: comment.start()]]
                break
        if len(parts) == 1 and (match := _ASSIGNMENT.fullmatch(parts[0])):
            if COULD_BE_THOUSANDS.fullmatch(match[2]):
                raise FileError(
                    f"{path}, line {number}: the comma in {match[2]!r} may be decimal or may "
                    "mark thousands; write the number without one"
                )
            value = match[2].replace(",", ".")
            has_unit = to_number(value) is None and re.fullmatch(
                r"[\d.]+(e[-+]?\d+)?[^\W\d_]+", value
            )
            parts = [match[1], f'"{value}"'] if has_unit else [match[1] + value]
        parts[::2] = [_TOKEN.sub(_strict_token, part) for part in parts[::2]]
        line = "".join(parts)
        started = started or "=" in line or line.lstrip().startswith("[")
        lines.append("" if not started and _is_title(line) else line)
    if not started and any(
        line.strip() and line.strip()[0] not in "#!" for line in text.split("\n")
    ):
        raise FileError(f"{path} is not a study file; write key = value, one to a line")
    return "\n".join(lines)


def _is_title(line: str) -> bool:
    """Whether a line above the first key is prose, and not a key that lacks its equals sign."""
    words = re.split(r"[\s:]+", line.strip())
    return not (
        len(words) == 2 and get_close_matches(_key(words[0]), Study.model_fields, cutoff=0.8)
    )


def _strict_token(match: re.Match[str]) -> str:
    token = match[0]
    if token.isalpha():
        return token.lower()
    if re.fullmatch(r"[-+]?\d+", token):
        return str(int(token))
    return token if (number := to_number(token)) is None else repr(number)
