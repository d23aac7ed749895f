"""A study: every parameter of the command line and of a study file, validated in one place."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ..base import checks, limits
from ..base.exceptions import InputError, NlcoolError, suggest
from ..beams.kinds import KINDS
from ..designer.problem import MAX_TUNE_MOVE
from ..files.madx.running import SECONDS
from . import values as v
from .values import cased

FORMAT_VERSION = 3
PROTOCOL_KEYS = {
    "A": ("mu_star", "delta_lambda", "t1", "t2"),
    "B": ("lambda_star", "mu1", "t1", "t2", "t3"),
    "C": ("mu_star", "t1", "t2"),
    "H": ("passes", "displacement", "t1"),
}
ALL_PROTOCOL_KEYS = frozenset(key for keys in PROTOCOL_KEYS.values() for key in keys)
SHAPE_KEYS = (
    *("action", "kick", "kick_other", "emittance", "width", "emittance_other", "nemitt_other"),
    *("momentum_spread", "halo_share", "halo_size", "q"),
)
"""Those that describe a built-in beam."""
_RIVALS = (
    *(("action", "kick"), ("emittance", "nemitt"), ("emittance_other", "nemitt_other")),
    *(("sideband", "band"), ("turns", "max_turns")),
)
"""Two ways to say one thing."""


def _option(group: str, metavar: str, text: str, default: Any = None, **bounds: Any) -> Any:
    return Field(
        default, description=text, json_schema_extra={"group": group, "metavar": metavar}, **bounds
    )


class Study(BaseModel):
    """Each field is a key of a study file and, with dashes, a flag."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    lattice: v.Files = _option(
        "ring", "FILE", "MAD-X files in order, Xsuite JSON, 'simple', 'fodo' or 'map'.", ["map"]
    )
    line: str | None = _option("ring", "NAME", "The line or sequence, if there are several.")
    set: v.Knobs = _option(
        "ring", "KNOB=VALUE", "A lattice variable, or a Twiss number of the simple ring.", {}
    )
    particle: str | None = _option("ring", "NAME", "Such as proton, H-, Pb208 or Pb54+.")
    p0c: v.Momentum | None = _option("ring", "EV", "Its momentum, such as 450GeV.", gt=0)
    thin: bool | None = _option("ring", "", "Slice the magnets thin. The default for 'fodo' only.")
    at: v.Place = _option(
        "ring", "ELEMENT", "The dipole's place: an element, or s in m. By default the start."
    )
    plane: Annotated[Literal["x", "y"], cased(str.lower)] = _option(
        "ring", "x|y", "The plane to drive.", "x"
    )
    omega2: v.Number | None = _option("ring", "RAD/M", "Ω₂ per turn, in place of the measured one.")
    detuning: str | None = _option("ring", "FILE", "omc3's amplitude detuning, for a simple ring.")
    free_kicks: bool = _option("ring", "", "It was measured without an AC dipole.", False)
    tune_curve: str | None = _option("ring", "FILE", "The tune's drift or ripple against time.")
    follow: bool = _option("ring", "", "The drive follows that curve.", True)
    run_madx: bool = _option("ring", "", "Let a MAD-X job run programs and write files.", False)
    madx_seconds: v.Seconds = _option("ring", "S", "When to stop such a job.", SECONDS, gt=0)

    beam: Annotated[str, cased(lambda kind: kind.lower() if kind.lower() in KINDS else kind)] = (
        _option("beam", "KIND|PATH", f"{', '.join(KINDS)}, a file, or a result.", "annulus")
    )
    kick: v.Kick | None = _option("beam", "SIZE", "Such as 6sigma, 4mm or 20urad, at the dipole.")
    kick_other: v.Kick | None = _option("beam", "SIZE", "A kick in the other plane.")
    nemitt: v.Emittance | None = _option("beam", "M", "Normalised, before the kick.", gt=0)
    nemitt_other: v.Emittance | None = _option("beam", "M", "By default the same.", ge=0)
    momentum_spread: v.Share = _option(
        "beam", "RMS", "Of δ. Bunched if the ring has RF.", 0.0, ge=0, lt=0.1
    )
    intensity: v.Number | None = _option(
        "beam", "N", "Particles in a bunch, to say how large space charge is.", gt=0
    )
    action: v.Length | None = _option("beam", "M", "J₀, in place of a kick. 0.05 on the map.", gt=0)
    emittance: v.Emittance | None = _option("beam", "M", "Geometric, in place of nemitt.", gt=0)
    emittance_other: v.Emittance = _option("beam", "M", "Likewise for the other plane.", 0.0, ge=0)
    width: v.Length = _option("beam", "M", "The full width in action of an annulus.", 0.0, ge=0)
    halo_share: v.Share = _option("beam", "SHARE", "Of the wider Gaussian in 'halo'.", 0.05)
    halo_size: v.Number = _option("beam", "FACTOR", "Its width over the core's.", 2.0)
    q: v.Number = _option("beam", "Q", "Of 'qgaussian', from 1 to 3.", 1.2)
    columns: str | None = _option("beam", "TEXT", "For a bare table, such as 'x_mm px_mrad'.")
    beam_turn: v.Whole | None = _option("beam", "N", "Of a file with many. By default the last.")
    particles: v.Whole | None = _option(
        "beam", "N", "How many to track.", ge=1, le=limits.MAX_PARTICLES
    )
    crowd: bool = _option("beam", "", "Put half of a halo's sample at the core's edge.", True)
    seed: v.Whole = _option("beam", "N", "For the sample and the design.", 0, ge=0, le=2**52)

    goal: Annotated[Literal["cool", "clean"], cased(str.lower)] = _option(
        "goal", "cool|clean", "Cool a kicked beam, or clean a halo.", "cool"
    )
    max_lost: v.Share | None = _option(
        "goal", "SHARE", "Of the beam. By default the drive may lose none.", gt=0, lt=1
    )
    core: v.Sigmas = _option("goal", "SIGMA", "The core is within this.", 3.0, gt=0)
    halo: v.Sigmas = _option("goal", "SIGMA", "The halo is beyond this.", 4.0, gt=0)
    collimator: v.Sigmas = _option("goal", "SIGMA", "Its half gap, at the dipole.", 6.0, gt=0)
    max_core_lost: v.Share = _option("goal", "SHARE", "Of the core. 1e-3.", 1e-3, gt=0, lt=1)
    max_core_growth: v.Share = _option("goal", "SHARE", "Of its action. 0.5%.", 0.005, gt=0)
    max_loss_rate: v.Number | None = _option(
        "goal", "1/S", "The peak share of the beam that is collimated a second.", gt=0
    )

    protocol: Annotated[Literal["A", "B", "C", "H"], cased(str.upper)] = _option(
        "schedule", "A|B|C|H", "One of the paper's protocols, or H for a halo.", "C"
    )
    mu_star: v.Number | None = _option("schedule", "M^1.5", "μ at the capture, for A and C.", gt=0)
    lambda_star: v.Length | None = _option("schedule", "M", "λ at the capture, for B.", gt=0)
    mu1: v.Number | None = _option("schedule", "M^1.5", "μ after the first phase, for B.", gt=0)
    delta_lambda: v.Length | None = _option("schedule", "M", "The sweep of λ, for A.", gt=0)
    passes: v.Whole | None = _option("schedule", "N", "For H. By default 2.", ge=1)
    displacement: v.Length | None = _option("schedule", "M", "The action gained a pass.", gt=0)
    t1: v.Turns | None = _option("schedule", "TURNS", "The first phase, or one pass of H.")
    t2: v.Turns | None = _option("schedule", "TURNS", "The second phase.")
    t3: v.Turns | None = _option("schedule", "TURNS", "The third phase, for B.")
    schedule: str | None = _option(
        "schedule", "FILE", "A schedule.json or a table, in place of a protocol."
    )

    max_turns: v.Turns | None = _option(
        "design", "TURNS", "The longest pulse, or a time such as 3.5s. 2,000 natural times."
    )
    turns: v.Turns | None = _option("design", "TURNS", "Exactly this length instead.")
    max_kick: v.Angle | None = _option("design", "RAD", "The peak kick, such as 2urad.", gt=0)
    max_sweep: v.Tune | None = _option(
        "design", "TUNE", "The drive's furthest from the ring's tune, or such as 5kHz."
    )
    max_slew: v.Slew | None = _option("design", "TUNE", "Its fastest change a turn, or in Hz/s.")
    rise_time: v.Turns | None = _option(
        "design", "TURNS", "The least from zero to the peak kick, or back, such as 2ms."
    )
    free: v.Free = _option(
        "design", "auto|set.KNOB=LOW:HIGH", "Whichever knobs help, or one within a range.", {}
    )
    max_tune_move: v.Number = _option(
        "design",
        "TUNE",
        "The furthest that auto moves either tune. 0.03.",
        MAX_TUNE_MOVE,
        ge=0,
        le=0.5,
    )
    tune_error: v.TuneError = _option("design", "TUNE", "Stand ± this error of the tune.", 0.0)
    omega2_error: v.Share = _option("design", "SHARE", "Likewise of Ω₂, relative.", 0.0, ge=0)
    kick_error: v.Share = _option("design", "SHARE", "Likewise of the kick.", 0.0, ge=0)
    effort: v.Number = _option("design", "FACTOR", "On the search's length.", 1.0, gt=0, le=1000)
    verify: bool = _option("design", "", "Check the design element by element.", True)

    model: Annotated[Literal["line", "resonant", "fast", "flow", "averaged"], cased(str.lower)] = (
        _option("tracking", "MODEL", "line, resonant, fast, flow or averaged.", "line")
    )
    sideband: v.Whole = _option(
        "tracking", "N", "Drive on the line |N + Q| of the revolution frequency.", 0
    )
    band: v.Band | None = _option(
        "tracking", "LOW:HIGH", "The kicker's, in Hz, within which the sideband is chosen."
    )
    context: Annotated[Literal["cpu", "openmp", "opencl", "cuda"], cased(str.lower)] = _option(
        "tracking", "CONTEXT", "cpu, openmp, opencl or cuda.", "cpu"
    )
    threads: v.Whole | None = _option(
        "tracking", "N", "By default all cores.", ge=1, le=limits.MAX_THREADS
    )

    stride: v.Turns | None = _option("report", "TURNS", "Between samples of the history.")
    tolerance: bool = _option("report", "", "Add the result against errors.", False)
    ripple_period: v.Period | None = _option("report", "TURNS", "For that. By default 50Hz.")
    animate: bool = _option("report", "", "Add a GIF of the beam and the separatrix.", False)
    strict: bool = _option("report", "", "Exit with 3 if the verdict is 'fails'.", False)

    title: str | None = _option("output", "TEXT", "For the plots and the summary.")
    out: str | None = _option("output", "DIR", "Where to write. Without it nothing is written.")
    overwrite: bool = _option("output", "", "Replace an earlier result there.", False)

    vary: v.Axes = _option(
        "scan", "KEY=VALUES", "An axis: 'mu_star=0.01,0.012', 't1=1e4:1e5:10' or 'set.k3=1,2'.", {}
    )
    scheduler: str | None = _option(
        "scan", "ADDRESS", "Of a Dask scheduler. By default all is local."
    )

    @model_validator(mode="after")
    def _check_together(self) -> "Study":
        for key in ("lattice", "beam", "schedule", "detuning", "tune_curve", "out"):
            if getattr(self, key) in ("", [], [""]):
                raise InputError(f"{key} is empty; give it a value, or leave it out")
        for first, second in _RIVALS:
            if getattr(self, first) and getattr(self, second):
                raise InputError(f"{first} and {second} say the same thing; drop one")
        if self.omega2 is not None:
            checks.non_zero("omega2", self.omega2)
        checks.count(
            "the number of cases", math.prod(map(len, self.vary.values())), limits.MAX_CASES
        )
        return self

    @property
    def longest(self) -> int | str | None:
        """`turns` or `max_turns`. With either, a scan designs each of its cases."""
        return self.turns or self.max_turns

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Of the knobs that `free` names."""
        return {k[4:]: (x[0], x[1]) for k, x in self.free.items() if isinstance(x, list)}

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
            key = ".".join(
                map(str, first["loc"][: 2 if first["loc"][0] in ("set", "vary", "free") else 1])
            )
            reason = str(cause or first["msg"]).replace("Input should", "it must")
            raise InputError(f"{key} cannot be {first['input']!r}: {reason}") from None

    @staticmethod
    def group_of(key: str) -> str:
        return Study.model_fields[key].json_schema_extra["group"]  # type: ignore[index, return-value]

    def given(self) -> dict[str, Any]:
        """The keys that differ from their defaults."""
        values = self.model_dump(exclude_defaults=True)
        # A zero for these overrules what another key would imply, so it counts as given.
        for key, implier in (("omega2_error", "detuning"), ("emittance_other", "nemitt")):
            if key in self.model_fields_set and implier in values:
                values[key] = getattr(self, key)
        return values

    def updated(self, changes: Mapping[str, Any]) -> "Study":
        """With these values on top. Knobs add up, and what is new ousts its rivals."""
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
        if str(changes.get("beam", KINDS[0])).lower() not in KINDS and changes["beam"] != self.beam:
            values = {key: value for key, value in values.items() if key not in SHAPE_KEYS}
        for pair in _RIVALS:
            for new, old in (pair, pair[::-1]):
                if changes.get(new):
                    values.pop(old, None)
        for key in changes.keys() & {"set", "vary"}:
            changes[key] = getattr(self, key) | getattr(Study.of({key: changes[key]}), key)
        return Study.of(values | changes)
