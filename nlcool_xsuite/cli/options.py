"""Flags, made from the fields of `Study` so that the two cannot drift apart."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_origin

import typer

from ..base.exceptions import InputError
from ..study.file import load_study
from ..study.keys import KEYS, Study

_LATTICE_SUFFIXES = (".seq", ".str", ".madx", ".mad", ".beam", ".ele", ".dbx", ".def", ".aper")
_STUDY_FILE = Annotated[
    Path | None, typer.Argument(metavar="[STUDY.toml]", help="A study file. Flags override it.")
]
_PLAN = Annotated[
    Path | None, typer.Argument(metavar="PLAN", help="What design wrote, or a study file.")
]


def study_command(*groups: str) -> Callable[[Callable[[Study], None]], Callable[..., None]]:
    """Turn a function of a `Study` into a command with a study file and these groups of flags."""
    has_plan = "shot" in groups

    def decorate(action: Callable[[Study], None]) -> Callable[..., None]:
        def command(invocation: typer.Context, study_file: Path | None, **flags: Any) -> None:
            _check_strays(study_file, invocation.args, flags["lattice"])
            if has_plan and study_file and study_file.suffix.lower() != ".toml":
                study_file, flags["plan"] = None, study_file
            study = load_study(study_file) if study_file else Study.of({})
            given = {k: x for k, x in flags.items() if x not in (None, [], ())}
            action(study.updated(given))

        annotations: dict[str, Any] = {
            "invocation": typer.Context,
            "study_file": _PLAN if has_plan else _STUDY_FILE,
        }
        annotations |= {
            key: _flag(key) for key in Study.model_fields if Study.group_of(key) in groups
        }
        kind = inspect.Parameter.KEYWORD_ONLY
        command.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
            [
                inspect.Parameter(key, kind, default=None, annotation=a)
                for key, a in annotations.items()
            ]
        )
        command.__annotations__ = annotations
        command.__name__, command.__doc__ = action.__name__, action.__doc__
        return command

    return decorate


def _check_strays(study_file: Path | None, more: list[str], lattice: list[str] | None) -> None:
    """A second file after one --lattice would be taken for the study file."""
    strays = [str(study_file), *more]
    if study_file and lattice and (more or study_file.suffix.lower() in _LATTICE_SUFFIXES):
        files = [*lattice, *(each for each in strays if not each.endswith(".toml"))]
        flags = " ".join(f"--lattice {each}" for each in files)
        raise InputError(f"each lattice file needs a flag of its own; write {flags}")
    if more:
        raise typer.BadParameter(f"got an unexpected extra argument ({more[0]})")


def _flag(key: str) -> Any:
    """Values stay text here. `Study` parses them, with the messages that a study file gets."""
    said, name = KEYS[key], key.replace("_", "-")
    option = typer.Option(
        f"--{name}" if said.metavar else f"--{name}/--no-{name}",
        metavar=said.metavar or None,
        help=said.meaning
        + (f" In {said.unit}." if said.unit and said.metavar != "SHARE" else "")
        + (f" Default: {said.default}." if said.default != "none" else ""),
        rich_help_panel=said.group.capitalize(),
        show_default=False,
    )
    if not said.metavar:
        return Annotated[bool | None, option]
    is_repeatable = get_origin(Study.model_fields[key].annotation) in (list, dict)
    return Annotated[list[str] | None if is_repeatable else str | None, option]
