"""The statements that are known to be harmless. Only they may run where nothing confines MAD-X."""

import os
import re
from collections.abc import Collection
from pathlib import Path

from ...base.exceptions import FileError
from .source import NAME, STRING, Source, Statement

HARMLESS = frozenset(
    """beam beta0 coguess constraint coption couple create cycle delete deselect ealign efcomp emit
    endedit endmatch endsequence eoption eprint etable exit extract fill fix flatten global gweight
    help install jacobian level line lmdif makethin match migrad move option print printf quit
    readmytable readtable reflect remove replace resbeam return rmatrix savebeta select seqedit
    sequence set seterr setvars show shrink siman simplex stop survey threader title tmatrix
    twiss use usekick usemonitor value vary weight

    beambeam blmonitor changeref collimator crabcavity dipedge drift ecollimator elseparator
    hacdipole hkicker hmonitor imonitor instrument kicker marker matrix monitor multipole nllens
    octupole placeholder quadrupole rbend rcollimator rfcavity rfmultipole sbend sextupole
    slmonitor solenoid srotation tkicker translation twcavity vacdipole vkicker vmonitor wire
    xrotation yrotation""".split()  # noqa: SIM905
)
ATTRIBUTES = {
    **dict.fromkeys(
        ("endmatch", "jacobian"),
        frozenset(("calls", "tolerance", "repeat", "strategy", "cool", "balance", "bisec", "cond")),
    ),
    "survey": frozenset(("sequence", "table", "x0", "y0", "z0", "theta0", "phi0", "psi0")),
    "twiss": frozenset(
        """sequence line range deltap chrom centre table notable rmatrix ripken exact tolerance
        keeporbit useorbit beta0 betx alfx mux bety alfy muy x px y py t pt dx dpx dy dpy
        """.split()  # noqa: SIM905
    ),
}
"""For the commands that can also write a file, the attributes with which they do not."""

_PLAIN_STRING = re.compile(r"""(?!.*(//|/\*))["'][^"';!{}]*["']""")
_VALUE = r'(?:""|[\w.$#%\[\]+\-*/^()>:, ]|\{[\w.$+\-*/^()>, ]*\})*'
_ASSIGNMENT = re.compile(rf"(?:(?:real|int|const|shared) )*{NAME}(?: ?-> ?\w+)? ?:?=[^:]*")
_COMMAND = re.compile(rf"(?:(?:shared )?{NAME}(?: ?\([\w., ]*\))? ?: ?)?{NAME}((?:[ ,=].*)?)")
_BLOCK = re.compile(r"(if|elseif|while) ?\([\w.$%+\-*/^()<>=&|, ]*\)|else")


def is_harmless(source: Source) -> bool:
    return _first_unlisted(source, ()) is None


def check(source: Source, commands: Collection[str]) -> None:
    """`commands` are all that MAD-X has, which an element of the same name does not hide."""
    if not (found := _first_unlisted(source, commands)):
        return
    path, statement = found
    where, said = f"{path}, line {statement.line}", repr(statement.code[:50])
    if statement.verb not in commands and statement.end != "{":
        raise FileError(f"{where}: cannot parse {said}, a syntax error; check it")
    if statement.verb == "call":
        raise FileError(
            f"{where}: cannot read {statement.file_name}, which it calls; check the path. If the "
            "job itself writes that file, give --run-madx"
        )
    raise FileError(
        f"{where}: {said} is not known to be harmless, and this system cannot confine MAD-X. If "
        "you trust this job, give --run-madx (run_madx=True in Python)"
    )


def check_unwatched(source: Source) -> None:
    """MAD-X goes on after a denial without a word, so with no witness the text has to tell."""
    for path, each in source.statements():
        is_outside = any(Path(x).is_absolute() or ".." in Path(x).parts for x in each.outputs)
        if each.verb == "system" or (is_outside and each.outputs != [os.devnull]):
            raise FileError(
                f"{path}, line {each.line}: the job may start no program, and only write in its "
                "scratch folder. If you trust it, give --run-madx (run_madx=True in Python)"
            )


def _first_unlisted(source: Source, commands: Collection[str]) -> tuple[Path, Statement] | None:
    """A macro's definition does not count, since MAD-X is not given it."""
    known = HARMLESS | ({each.label for _, each in source.statements()} - {*commands, ""})
    for path, each in source.statements():
        # MAD-X skips a change to an element that it does not have.
        is_skipped = commands and each.verb not in commands and "=" in each.code
        if not (each.in_macro or _is_listed(each, [each.verb] if is_skipped else known)):
            return path, each
    return None


def _is_listed(statement: Statement, known: Collection[str]) -> bool:
    if not all(map(_PLAIN_STRING.fullmatch, STRING.findall(statement.text))):
        return False  # MAD-X might find the end of the statement in it.
    code = STRING.sub('""', statement.code)
    if statement.end == "{":
        return bool(_BLOCK.fullmatch(code))
    if not re.fullmatch(_VALUE, code.replace("=", " ")):
        return False
    if _ASSIGNMENT.fullmatch(code):
        return True
    if not (command := _COMMAND.fullmatch(code)) or re.search(r":(?!=) ?[^\d-]", command[1]):
        return False
    if statement.verb in ATTRIBUTES:
        named = re.findall(NAME, re.sub(r"= ?[^,= ]*(?=,|$| )", "", command[1]))
        return set(named) <= ATTRIBUTES[statement.verb]
    return statement.called is not None or statement.verb in known
