"""A study: every parameter of the command line and of a study file, validated in one place."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ..base import checks, limits
from ..base.exceptions import InputError, NlcoolError, suggest
from ..base.numerals import COULD_BE_THOUSANDS, to_number
from ..beams.kinds import KINDS

FORMAT_VERSION = 1
PROTOCOL_KEYS = {
    "A": ("mu_star", "delta_lambda", "t1", "t2"),
    "B": ("lambda_star", "mu1", "t1", "t2", "t3"),
    "C": ("mu_star", "t1", "t2"),
}
ALL_PROTOCOL_KEYS = frozenset(key for keys in PROTOCOL_KEYS.values() for key in keys)


def _number(given: Any) -> Any:
    if isinstance(given, bool):
        raise ValueError("it must be a number")
    if not isinstance(given, str):
        return given
    if COULD_BE_THOUSANDS.fullmatch(given.strip()):
        raise ValueError("its comma may be decimal or may mark thousands; write it without one")
    number = to_number(given.strip())
    return given if number is None else number


def _place(given: Any) -> Any:
    return given if isinstance(given, str) and to_number(given) is None else _number(given)


def _table(given: Any) -> Any:
    """A table, from itself or from the command line's list of KEY=VALUE."""
    if not isinstance(given, list | tuple):
        return given
    if malformed := [each for each in given if "=" not in str(each)]:
        raise ValueError(f"{malformed[0]!r} is not of the form KEY=VALUE")
    return {key.strip(): value.strip() for key, value in (each.split("=", 1) for each in given)}


def _axis(given: Any) -> Any:
    """The values of one axis: a list, "a,b,c", "start:stop:num", or a table of those three."""
    if isinstance(given, str) and given.count(":") == 2:
        given = dict(zip(("start", "stop", "num"), given.split(":"), strict=True))
    if isinstance(given, Mapping):
        if not {"start", "stop", "num"} <= given.keys() <= {"start", "stop", "num", "log"}:
            raise ValueError("a range has start, stop and num, and may have log")
        start, stop = (checks.finite(key, _number(given[key])) for key in ("start", "stop"))
        num = checks.count("num", _number(given["num"]), limits.MAX_CASES)
        if given.get("log") and start * stop <= 0:
            raise ValueError("a log range cannot hold zero")
        spaced = (np.geomspace if given.get("log") else np.linspace)(start, stop, num)
        return [float(f"{value:.12g}") for value in spaced]
    if isinstance(given, str):
        return [_place(value.strip()) for value in given.split(",")]
    return given if isinstance(given, list) else [given]


def _cased(change: Any) -> BeforeValidator:
    return BeforeValidator(lambda given: change(given.strip()) if isinstance(given, str) else given)


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Files = Annotated[
    list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
]
Axis = Annotated[list[Any], Field(min_length=1), BeforeValidator(_axis)]


def _option(group: str, metavar: str, text: str, default: Any = None, **bounds: Any) -> Any:
    return Field(
        default, description=text, json_schema_extra={"group": group, "metavar": metavar}, **bounds
    )


_TURNS = {"ge": 1, "le": limits.MAX_TURNS}


class Study(BaseModel):
    """Each field is a key of a study file and, with dashes, a flag."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    lattice: Files = _option(
        "ring", "FILE", "MAD-X files in order, Xsuite JSON, 'map' or 'fodo'.", ["map"]
    )
    line: str | None = _option("ring", "NAME", "The line or sequence, if there are several.")
    set: Annotated[dict[str, Number], BeforeValidator(_table)] = _option(
        "ring", "KNOB=VALUE", "A lattice variable. The map has tune, tune_y, k3 and k4.", {}
    )
    particle: str | None = _option(
        "ring", "NAME", "The reference particle, such as proton or Pb208."
    )
    p0c: Number | None = _option("ring", "EV", "Its momentum.", gt=0)
    thin: bool | None = _option("ring", "", "Slice the magnets thin. The default for 'fodo' only.")
    at: Annotated[str | float | None, BeforeValidator(_place)] = _option(
        "ring", "ELEMENT", "The dipole's place: an element, or s in m. By default the start."
    )
    plane: Annotated[Literal["x", "y"], _cased(str.lower)] = _option(
        "ring", "x|y", "The plane to cool.", "x"
    )
    omega2: Number | None = _option("ring", "RAD/M", "Ω₂ per turn, in place of the measured value.")

    beam: Annotated[str, _cased(lambda kind: kind.lower() if kind.lower() in KINDS else kind)] = (
        _option("beam", "KIND|FILE", "annulus, circle, kicked, or a file of particles.", "annulus")
    )
    action: Number | None = _option(
        "beam", "M", "J₀, or the action of the kick. 0.05 on the map.", gt=0
    )
    emittance: Number | None = _option(
        "beam", "M", "Of a kicked beam before the kick, geometric.", gt=0
    )
    width: Number = _option("beam", "M", "The full width in action of a thick annulus.", 0.0, ge=0)
    emittance_other: Number = _option("beam", "M", "In the other plane, geometric.", 0.0, ge=0)
    momentum_spread: Number = _option(
        "beam", "RMS", "Of δ. Bunched if the ring has RF.", 0.0, ge=0, lt=0.1
    )
    columns: str | None = _option(
        "beam", "TEXT", "For a file with no header, such as 'x_mm px_mrad'."
    )
    particles: Whole | None = _option(
        "beam", "N", "How many to track.", ge=1, le=limits.MAX_PARTICLES
    )
    seed: Whole = _option("beam", "N", "For the sample and the design.", 0, ge=0, le=2**52)

    protocol: Annotated[Literal["A", "B", "C"], _cased(str.upper)] = _option(
        "schedule", "A|B|C", "One of the paper's protocols.", "C"
    )
    mu_star: Number | None = _option("schedule", "M^1.5", "μ at the capture, for A and C.", gt=0)
    lambda_star: Number | None = _option("schedule", "M", "λ at the capture, for B.", gt=0)
    mu1: Number | None = _option(
        "schedule", "M^1.5", "μ at the end of the first phase, for B.", gt=0
    )
    delta_lambda: Number | None = _option("schedule", "M", "The sweep of λ, for A.", gt=0)
    t1: Whole | None = _option(
        "schedule", "TURNS", "The first phase. By default 1,000 natural times.", **_TURNS
    )
    t2: Whole | None = _option("schedule", "TURNS", "The second phase.", **_TURNS)
    t3: Whole | None = _option("schedule", "TURNS", "The third phase, for B.", **_TURNS)
    schedule: str | None = _option(
        "schedule", "FILE", "A schedule.json or a table, in place of a protocol."
    )

    turns: Whole | None = _option(
        "design", "N", "The length. By default 2,000 natural times.", **_TURNS
    )
    max_kick: Number | None = _option("design", "RAD", "The peak kick.", gt=0)
    max_sweep: Number | None = _option(
        "design", "TUNE", "The drive's furthest from the ring's tune.", gt=0
    )
    max_slew: Number | None = _option(
        "design", "TUNE", "The drive's fastest change in a turn.", gt=0
    )
    tune_error: Number = _option("design", "TUNE", "Stand ± this error of the tune.", 0.0, ge=0)
    omega2_error: Number = _option(
        "design", "SHARE", "Stand ± this relative error of Ω₂.", 0.0, ge=0
    )
    kick_error: Number = _option(
        "design", "SHARE", "Stand ± this relative error of the kick.", 0.0, ge=0
    )
    effort: Number = _option("design", "FACTOR", "On the length of the search.", 1.0, gt=0, le=1000)
    verify: bool = _option("design", "", "Check the design element by element.", True)

    model: Annotated[Literal["line", "fast", "flow", "averaged"], _cased(str.lower)] = _option(
        "tracking", "MODEL", "line (element by element), fast, flow or averaged.", "line"
    )
    sideband: Whole = _option(
        "tracking", "N", "Drive on the line |N + Q| of the revolution frequency.", 0
    )
    context: Annotated[Literal["cpu", "openmp", "opencl", "cuda"], _cased(str.lower)] = _option(
        "tracking", "CONTEXT", "cpu, openmp, opencl or cuda.", "cpu"
    )
    threads: Whole | None = _option(
        "tracking", "N", "By default all cores.", ge=1, le=limits.MAX_THREADS
    )

    stride: Whole | None = _option("report", "TURNS", "Between samples of the history.", **_TURNS)
    tolerance: bool = _option(
        "report", "", "Add the ratio against errors, as a table and a plot.", False
    )
    ripple_period: Number | None = _option(
        "report", "TURNS", "Of the tune ripple. By default 50 Hz.", gt=0
    )
    animate: bool = _option("report", "", "Add a GIF of the beam and the separatrix.", False)

    title: str | None = _option("output", "TEXT", "For the plots and the summary.")
    out: str | None = _option("output", "DIR", "Where to write. Without it nothing is written.")
    overwrite: bool = _option("output", "", "Replace an earlier result there.", False)

    vary: Annotated[dict[str, Axis], BeforeValidator(_table)] = _option(
        "scan", "KEY=VALUES", "An axis: 'mu_star=0.01,0.012', 't1=1e4:1e5:10' or 'set.k3=1,2'.", {}
    )
    scheduler: str | None = _option(
        "scan", "ADDRESS", "Of a Dask scheduler. By default all is local."
    )

    @model_validator(mode="after")
    def _check_together(self) -> "Study":
        for key in ("lattice", "beam", "schedule", "out"):
            if getattr(self, key) in ("", [], [""]):
                raise InputError(f"{key} is empty; give it a value, or leave it out")
        if self.omega2 is not None:
            checks.non_zero("omega2", self.omega2)
        checks.count(
            "the number of cases", math.prod(map(len, self.vary.values())), limits.MAX_CASES
        )
        return self

    @staticmethod
    def of(values: Mapping[str, Any]) -> "Study":
        """A study from keys and values. Whatever is wrong is an `InputError` that names the key."""
        for key in values:
            if key not in Study.model_fields:
                raise InputError(f"unknown key {key!r}; {suggest(key, Study.model_fields)}")
        try:
            return Study(**values)
        except ValidationError as error:
            first = error.errors()[0]
            if (
                isinstance(cause := first.get("ctx", {}).get("error"), NlcoolError)
                and not first["loc"]
            ):
                raise cause from None
            key = ".".join(map(str, first["loc"][: 2 if first["loc"][0] in ("set", "vary") else 1]))
            reason = str(cause or first["msg"]).replace("Input should", "it must")
            raise InputError(f"{key} cannot be {first['input']!r}: {reason}") from None

    @staticmethod
    def group_of(key: str) -> str:
        return Study.model_fields[key].json_schema_extra["group"]  # type: ignore[index, return-value]

    def given(self) -> dict[str, Any]:
        """The keys that differ from their defaults."""
        return self.model_dump(exclude_defaults=True)

    def updated(self, changes: Mapping[str, Any]) -> "Study":
        """With these values on top. Knobs add up, and a new protocol or schedule ousts the old."""
        values, changes = self.given(), dict(changes)
        if (
            "schedule" in changes
            or str(changes.get("protocol", self.protocol)).upper() != self.protocol
        ):
            kept = (
                ()
                if "schedule" in changes
                else PROTOCOL_KEYS.get(str(changes["protocol"]).upper(), ())
            )
            values = {k: v for k, v in values.items() if k not in ALL_PROTOCOL_KEYS or k in kept}
        if changes.keys() & {"protocol", *ALL_PROTOCOL_KEYS}:
            values.pop("schedule", None)
        for key in changes.keys() & {"set", "vary"}:
            changes[key] = getattr(self, key) | getattr(Study.of({key: changes[key]}), key)
        return Study.of(values | changes)
