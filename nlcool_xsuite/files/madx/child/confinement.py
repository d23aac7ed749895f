"""Linux's confinement of a process: it writes in one folder, and starts no program.

Landlock does the denying. MAD-X carries on after a denial, often without a word, so a seccomp
filter also shows the parent each call that could be denied. Nothing that is safe rests on that.
"""

import ctypes
import fcntl
import os
import platform
import struct
from contextlib import suppress
from pathlib import Path

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_EXECUTE, _WRITE_FILE, _READ_FILE, _READ_DIR = 1, 2, 4, 8
_RIGHTS_BY_VERSION = {1: 13, 2: 14, 3: 15, 4: 15}
"""How many rights over files each version of Landlock knows. Later ones know 16 or more."""
_NO_NEW_PRIVILEGES = 38
_RECEIVE, _RESPOND = 0xC0502100, 0xC0182101
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC

_WATCHED = {
    # By call: its numbers on x86_64 and aarch64, and which arguments are paths and open's flags.
    "execve": ((59, 221), (), None),
    "execveat": ((322, 281), (), None),
    "open": ((2, None), (0,), 1),
    "openat": ((257, 56), (1,), 2),
    "creat": ((85, None), (0,), None),
    "mkdir": ((83, None), (0,), None),
    "mkdirat": ((258, 34), (1,), None),
    "rmdir": ((84, None), (0,), None),
    "unlink": ((87, None), (0,), None),
    "unlinkat": ((263, 35), (1,), None),
    "rename": ((82, None), (0, 1), None),
    "renameat": ((264, 38), (1, 3), None),
    "renameat2": ((316, 276), (1, 3), None),
}
_SECCOMP = {"x86_64": 317, "aarch64": 277}


def confine(folder: Path) -> int | None:
    """Confine this thread and its children, and return the listener that `trespass` takes.

    An `OSError` says that this system cannot. With no listener, as in WSL2, Landlock alone serves.
    """
    if platform.system() != "Linux" or platform.machine() not in _SECCOMP:
        raise OSError("no confinement is known for this system")
    restrict(folder)
    numbers = list(_calls())
    # Classic BPF: load the call's number, jump to the last instruction if it is watched, or allow.
    rows = [(0x20, 0, 0, 0), *((0x15, len(numbers) - i, 0, n) for i, n in enumerate(numbers))]
    rows += [(0x06, 0, 0, 0x7FFF0000), (0x06, 0, 0, 0x7FC00000)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *row) for row in rows))
    program = struct.pack("HP", len(rows), ctypes.addressof(code))
    with suppress(OSError):
        return _syscall(_SECCOMP[platform.machine()], 1, 8, program)  # A filter, with a listener.
    return None


def restrict(folder: Path) -> None:
    """Landlock alone. Reading stays free."""
    version = _syscall(_CREATE_RULESET, 0, 0, 1)
    denied = (1 << _RIGHTS_BY_VERSION.get(version, 16)) - 1 - _READ_FILE - _READ_DIR
    ruleset = _syscall(_CREATE_RULESET, struct.pack("Q", denied), 8, 0)
    for path, allowed in ((folder, denied - _EXECUTE), (os.devnull, _WRITE_FILE)):
        handle = os.open(path, os.O_PATH)
        _syscall(_ADD_RULE, ruleset, 1, struct.pack("=Qi", allowed, handle), 0)
        os.close(handle)
    if ctypes.CDLL(None).prctl(*map(ctypes.c_ulong, (_NO_NEW_PRIVILEGES, 1, 0, 0, 0))):
        raise OSError("the process may not give up new privileges")
    _syscall(_RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)


def trespass(listener: int, folder: Path, opened: set[Path | None]) -> str:
    """What the waiting call tries that is denied. If nothing, it is let through.

    A file that it reads outside the folder joins `opened`, as None if its name cannot be seen.
    """
    notice = bytearray(80)
    try:
        fcntl.ioctl(listener, _RECEIVE, notice)
    except FileNotFoundError:  # The caller has ended meanwhile.
        return ""
    key, process, _, number, _, _, *arguments = struct.unpack("QIIiIQ6Q", notice)
    paths, flags = _calls()[number]
    if not paths:
        return "starts a program"
    for name in (_string_at(process, arguments[index]) for index in paths):
        if name is None:
            opened.add(None)
            continue
        path = Path(f"/proc/{process}/cwd", name).resolve()
        if path.is_relative_to(folder.resolve()) or path == Path(os.devnull):
            continue
        if flags is None or arguments[flags] & _WRITING:
            return f"writes {name}"
        opened.add(Path(name) if Path(name).is_absolute() else path)  # A link may be moved.
    with suppress(FileNotFoundError):
        fcntl.ioctl(listener, _RESPOND, struct.pack("QqiI", key, 0, 0, 1))
    return ""


def _calls() -> dict[int, tuple[tuple[int, ...], int | None]]:
    column = list(_SECCOMP).index(platform.machine())
    return {n: (paths, flags) for ns, paths, flags in _WATCHED.values() if (n := ns[column])}


def _string_at(process: int, address: int) -> str | None:
    with suppress(OSError, OverflowError), Path(f"/proc/{process}/mem").open("rb", 0) as memory:
        return os.fsdecode(os.pread(memory.fileno(), 4096, address).split(b"\0")[0])
    return None


def _syscall(number: int, *arguments: int | bytes) -> int:
    words = (each if isinstance(each, bytes) else ctypes.c_long(each) for each in arguments)
    result = ctypes.CDLL(None, use_errno=True).syscall(ctypes.c_long(number), *words)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return int(result)
