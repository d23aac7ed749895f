"""Which statements may run without the user's leave: those that cannot reach outside MAD-X."""

import re
from pathlib import Path

from ...base.exceptions import FileError
from .source import NAME, Source, Statement

_OUTWARD = {"system", "exec", "removefile", "renamefile", "copyfile", "chdir", "assign"}
GUARDED = _OUTWARD | set(
    """aperture call correct distribution dumpsequ dynap endtrack esave getdisp getkick getorbit ibs
    observe plot putdisp putkick putorbit readcorr resplot ripple run rviewer save save_state
    sddsin sddsout select_ptc_normal setplot sixtrack sodd start sxfread sxfwrite taper touschek
    track use_macro write""".split()  # noqa: SIM905
)
"""With those of PTC, the commands that write files or run programs, or may."""
_STRING = re.compile(r""""[^"\n]*"|'[^'\n]*'""")
_RISKY = re.compile(r"[^\w .#/\[\]+-]|/(?=/)")
_WRITING = re.compile(r",\s*(\w*file|sectormap|save|tapering)\b|\s(\w*file)\s*=")
_BLOCK = re.compile(r"(if|elseif|while) ?\(.*\)|else")
_READERS = ("call", "readtable", "readmytable")


def first_guarded(source: Source) -> tuple[Path, Statement] | None:
    """A macro's definition does not count, since without `exec` it is never run."""
    return next(((p, s) for p, s in source.statements() if not s.in_macro and _is_guarded(s)), None)


def check(source: Source) -> None:
    if not (found := first_guarded(source)):
        return
    path, statement = found
    where = f"{path}, line {statement.line}"
    if statement.verb == "call":
        raise FileError(
            f"{where}: cannot read {statement.file_name}, which it calls; check the path. If the "
            "job itself writes that file, give --run-madx"
        )
    raise FileError(
        f"{where}: {statement.code[:50]!r} could run a command or write a file. If you trust this "
        "job, give --run-madx (run_madx=True in Python)"
    )


def defused(text: str) -> str:
    """With nothing in its strings that MAD-X could take for the end of one, or of a statement."""
    return _STRING.sub(lambda s: '"' + _RISKY.sub("_", s[0][1:-1]) + '"', text)


def _is_guarded(statement: Statement) -> bool:
    if statement.called is not None:
        return False
    code = _STRING.sub('""', statement.code)
    if re.search(r"""["']""", code.replace('""', "")) or _OUTWARD & set(re.findall(NAME, code)):
        return True
    if statement.end == "{":
        return not _BLOCK.fullmatch(code)
    head, rest = re.fullmatch(r"([^,=]*)(.*)", code).groups()  # type: ignore[union-attr]
    words = re.findall(NAME, head)[bool(statement.label) :]
    if (
        not statement.verb
        or head.count(":") > 1 + head.endswith(":")
        or re.search(r":(?!=) ?\D", rest)
    ):
        return True
    if any(word in GUARDED or word.startswith("ptc_") for word in [*words[:1], statement.verb]):
        return True
    return (
        statement.verb not in _READERS
        and bool(_WRITING.search(code))
        and "=" not in code[: len(head) + 1]
    )
