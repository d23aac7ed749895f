"""MAD-X files with those that they call, cut into statements."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ...base.exceptions import FileError
from ..text import is_file, read_bytes, read_text, refuse_if_large

NAME = r"[a-z_][\w.$]*"
STRING = re.compile(r""""[^"\n]*"|'[^'\n]*'""")

_COMMENT = re.compile(
    r"""("[^"\n]*"|'[^'\n]*')|/\*.*?\*/|(?:!|//|^[ \t]*#(?![se]\b))[^\n]*""", re.DOTALL | re.M
)
# Two slips that have one meaning, which MAD-X would misread: a title line and decimal commas.
_TITLE = re.compile(r"\A\s*[^\n;:=,({]+\n(?=\s*[\w.]+\s*[:=,])")
_DECIMAL_COMMA = re.compile(STRING.pattern + r"|(=\s*[-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?\s*[;,*/])")
_TOKEN = re.compile(STRING.pattern + "|[;{}]")
_FILE = re.compile(r"""\bfile\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s,]+))""", re.IGNORECASE)
_HEAD = re.compile(
    rf"(?:({NAME})\s*(?:\([^()]*\))?\s*:(?!=)\s*)?(?:(?:real|int|const|shared)\s+)*({NAME})?"
)
_OUTPUT = re.compile(r"""\b(?:\w*file|echo|to)\s*=\s*["']?([^\s,"']+)""", re.IGNORECASE)
_USED = re.compile(rf"(?:(?:sequence|period) ?= ?|, ?(?=[\w.$]+$))({NAME})")
_DEFINITION = re.compile(r"^[ \t]*[\w.$]+[ \t]*:[ \t]*=?[ \t]*[\w(-]", re.MULTILINE)
_DEEPEST_CALL = 20
ENDINGS = ("return", "stop", "exit", "quit")


class Statement(NamedTuple):
    text: str
    """As written, with the blank lines before it, and without its `end`."""
    end: str
    """A semicolon, or the brace that opens or closes a block."""
    line: int
    depth: int
    in_macro: bool
    """Whether it belongs to the definition of a macro."""
    label: str
    verb: str
    """The command, the class, or the name that is assigned to."""
    called: int | None = None
    """The number of the file that it calls."""
    table: bytes | None = None
    """The contents of the table that it reads."""

    @property
    def code(self) -> str:
        return " ".join(self.text.lower().split())

    @property
    def file_name(self) -> str | None:
        match = _FILE.search(self.text)
        return next(filter(None, match.groups()), "") if match else None

    @property
    def is_reading(self) -> bool:
        return self.verb == "call" or self.verb.startswith("read")

    @property
    def outputs(self) -> list[str]:
        """The files that it writes."""
        is_writing = "=" in self.text and not (self.is_reading or self.label)
        return _OUTPUT.findall(self.text) if is_writing else []

    def with_file(self, name: str) -> str:
        return _FILE.sub(lambda _: f'file="{name}"', self.text)


@dataclass(frozen=True)
class Source:
    paths: list[Path]
    files: list[list[Statement]]
    given: list[int]
    """The numbers of the files that the user named."""
    outputs: set[str] = field(default_factory=set)
    """Files that the job writes. From there on it reads its own, and no older one of that name."""

    @staticmethod
    def read(paths: Sequence[Path]) -> "Source":
        source = Source([], [], [])
        for path in paths:
            source.given.append(source._add(path, path.parent, 0))
        for file in (source.files[number] for number in source.given[:-1]):
            if file and file[-1].verb in ENDINGS and not file[-1].depth:  # The user wants the next.
                file[-1] = file[-1]._replace(text="\nreturn", verb="return")
        return source

    def statements(self) -> Iterator[tuple[Path, Statement]]:
        for path, file in zip(self.paths, self.files, strict=True):
            yield from ((path, each) for each in file if each.code)

    @cached_property
    def flat(self) -> list[tuple[Path, Statement]] | None:
        """All in the order of running, or None if that depends on a condition."""
        flat: list[tuple[Path, Statement]] = []

        def follow(number: int) -> str:
            """Returns "stop" or "unknown" if the rest is not to be followed."""
            for each in self.files[number]:
                if each.verb in ENDINGS:
                    return "unknown" if each.depth else "" if each.verb == "return" else "stop"
                if each.called is None:
                    flat.append((self.paths[number], each))
                elif outcome := follow(each.called):
                    return "unknown" if each.depth else outcome
            return ""

        outcome = next(filter(None, map(follow, self.given)), "")
        return None if outcome == "unknown" else flat

    @property
    def lines(self) -> list[str]:
        """The names of the beam lines that take no arguments."""
        defined = (each for _, each in self.statements() if each.verb == "line")
        return [each.label for each in defined if "(" not in each.code.split(":")[0]]

    @cached_property
    def varied(self) -> set[str]:
        """The variables that a match moves."""
        codes = (each.code for _, each in self.statements() if each.verb == "vary")
        return {name for code in codes for name in re.findall(rf'name ?= ?"?({NAME})', code)}

    @property
    def in_use(self) -> str | None:
        """The sequence that the last `use` names."""
        found = (_USED.search(each.code) for _, each in self.flat or () if each.verb == "use")
        return next((match[1] for match in reversed(list(found)) if match), None)

    def _add(self, path: Path, home: Path, depth: int) -> int:
        if depth > _DEEPEST_CALL:
            raise FileError(f"{path} is called in a circle; remove the call that repeats")
        number, file = len(self.files), list(_split(read_text(path), path))
        self.paths.append(path)
        self.files.append(file)
        refuse_if_large(path, 4096 * len(self.files) + 64 * sum(map(len, self.files)))
        for index, each in enumerate(file):
            if each.verb in ENDINGS and not each.depth:
                del file[index + 1 :]
            self.outputs.update(each.outputs)
            name = each.file_name if each.is_reading else None
            # MAD-X looks in the folder that it was started in. People also count from the file.
            places = [home / name, path.parent / name] if name and name not in self.outputs else []
            if not (found := next(filter(is_file, places), None)):
                continue
            if each.verb == "call":
                file[index] = each._replace(called=self._add(found, home, depth + 1))
            else:
                file[index] = each._replace(table=read_bytes(found))
        return number


def _split(text: str, path: Path) -> Iterator[Statement]:
    def blank(match: re.Match[str]) -> str:
        return "\n" * match[0].count("\n") or " "

    text = _COMMENT.sub(lambda match: match[1] or blank(match), text)
    text = _TITLE.sub(blank, text)
    text = _DECIMAL_COMMA.sub(lambda m: f"{m[1]}.{m[2]}" if m[1] else m[0], text)
    start, line, depth, macro_depth, arrays = 0, 1, 0, None, 0
    for token in _TOKEN.finditer(text):
        piece, end = text[start : token.start()], token[0]
        code = piece.strip().lower()
        is_macro = end == "{" and bool(re.search(r":\s*macro\s*=$", code))
        if end == "{" and not is_macro and code.endswith(("=", ",", "{")):
            arrays += 1
        elif end == "}" and arrays:
            arrays -= 1
        elif end in (";", "{", "}"):
            macro_depth = depth if is_macro and macro_depth is None else macro_depth
            _refuse_mad8(piece, path)
            label, verb = _HEAD.match(code).groups("")  # type: ignore[union-attr]
            first = line + piece[: len(piece) - len(piece.lstrip())].count("\n")
            yield Statement(piece, end, first, depth, macro_depth is not None, label, verb)
            if verb in ENDINGS and not depth:
                return
            depth += {"{": 1, "}": -1}.get(end, 0)
            macro_depth = None if macro_depth == depth else macro_depth
            start, line, arrays = token.end(), line + piece.count("\n"), 0
            if depth < 0:
                raise FileError(f"{path}, line {line}: a brace closes that never opened; remove it")
    _refuse_mad8(text[start:], path)
    if depth:
        raise FileError(f"{path}: a brace is never closed; check that the file is whole")
    if rest := text[start:].strip():
        line += text[start:].split(rest[0])[0].count("\n")
        raise FileError(
            f"{path}, line {line}: cannot parse {rest[:60]!r}, a syntax error; end it with ;"
        )


def _refuse_mad8(statement: str, path: Path) -> None:
    """There a line's end closes a statement, unless it is an &."""
    if statement.count("\n") > 2 and len(_DEFINITION.findall(statement)) > 2 - ("&" in statement):
        raise FileError(
            f"{path} looks like MAD8, whose statements end with their line. Convert it to MAD-X: "
            "end each with ; in place of continuing with &, and write q[k1] as q->k1"
        )
