"""The package's exceptions. Each message is one line: the cause, then a remedy."""

import difflib
from collections.abc import Iterable


class NlcoolError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(NlcoolError, ValueError):
    """An argument or a study parameter is wrong, or past a limit."""


class CoolingError(NlcoolError, ValueError):
    """The physics does not allow it: no separatrix, no detuning, no stable orbit."""


class FileError(NlcoolError):
    """A file cannot be read, understood or written."""


class BackendError(NlcoolError, RuntimeError):
    """A compiler, a context or an optional package is missing."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known ones, or a few of them."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    if close := difflib.get_close_matches(name.lower(), by_lower_case, n=2):
        return "did you mean " + " or ".join(repr(by_lower_case[match]) for match in close) + "?"
    names = list(by_lower_case.values())
    if not names:
        return "there are none to choose from"
    return "choose from " + ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")


def one_line(error: BaseException) -> str:
    """Another library's error, cut down to fit inside a message of ours."""
    text = " ".join(str(error).split())
    return (text[:240] + "..." if len(text) > 240 else text) or type(error).__name__
