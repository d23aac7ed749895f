"""A study: every parameter of the command line and of a study file, validated in one place."""

import math
from collections.abc import Mapping
from inspect import cleandoc
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError, field_validator, model_validator

from ..base import checks, limits
from ..base.exceptions import InputError, NlcoolError, suggest
from ..beams.kinds import KINDS
from ..beams.replicas import REPLICAS
from ..designer.problem import MAX_TUNE_MOVE
from ..files.madx.running import SECONDS
from . import values as v
from .describing import Key, option
from .values import cased

FORMAT_VERSION = 4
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
TABLES = ("set", "vary", "free", "ring_error", "known_error")
"""Those whose values have names of their own."""
_RIVALS = (
    *(("action", "kick"), ("emittance", "nemitt"), ("emittance_other", "nemitt_other")),
    *(("sideband", "band"), ("turns", "max_turns")),
)
"""Two ways to say one thing."""


_CHOSEN = "chosen for the ring and the beam"


class Study(BaseModel):
    """All the parameters of a job. Each is a key of a study file and, with dashes, a flag.

    Make one with `Study.of` or `load_study`. A quantity is a number, or text with a unit.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    lattice: v.Files = option(
        "ring",
        "FILE",
        "MAD-X files in order, one Xsuite JSON file, 'simple', 'fodo' or 'map'.",
        ["map"],
    )
    line: str | None = option(
        "ring", "NAME", "The line or sequence.", unset="the one in use, or the only one"
    )
    set: v.Knobs = option(
        "ring", "KNOB=VALUE", "A variable of the lattice, or a Twiss number of the simple ring.", {}
    )
    particle: str | None = option(
        "ring", "NAME", "The species, such as proton, H- or Pb54+.", unset="the files', or a proton"
    )
    p0c: v.Momentum | None = option(
        "ring", "EV", "The reference momentum, such as 450GeV.", unset="the files'", gt=0
    )
    thin: bool | None = option(
        "ring", "", "Slice the magnets thin, which is far faster.", unset="on for 'fodo' only"
    )
    at: v.Place = option(
        "ring",
        "ELEMENT",
        "The dipole's place: an element's name, or a position in m.",
        unset="the start",
    )
    plane: Annotated[Literal["x", "y"], cased(str.lower)] = option(
        "ring", "x|y", "The plane to drive.", "x"
    )
    omega2: v.Number | None = option(
        "ring", "RAD/M", "The detuning Ω₂ that the drive assumes.", unset="measured"
    )
    detuning: str | None = option(
        "ring", "FILE", "omc3's amplitude detuning, in place of the ring's."
    )
    free_kicks: bool = option("ring", "", "That detuning was measured without an AC dipole.", False)
    tune_curve: str | None = option("ring", "FILE", "The tune's drift or ripple against time.")
    ring_error: v.RingError = option(
        "ring",
        "KIND=SIZE",
        "How the real ring differs from the one that the drive is made for: in tune, omega2, kick, "
        "chromaticity, ripple, ripple_phase, first_kick or phase.",
        {},
    )
    known_error: v.KnownError = option(
        "ring",
        "KIND=SIZE",
        "What the real ring is known to add to the lattice, for which a pulse allows: in tune, "
        "det_xx, det_xy, det_yy, chromaticity, kick or phase.",
        {},
    )
    follow: bool = option("ring", "", "The drive follows that curve.", True)
    run_madx: bool = option(
        "ring",
        "",
        "Let a MAD-X job run programs and write files. Only a flag can allow this.",
        False,
    )
    madx_seconds: v.Seconds = option(
        "ring", "S", "The time after which a MAD-X job is stopped.", SECONDS, gt=0
    )

    beam: Annotated[str, cased(lambda kind: kind.lower() if kind.lower() in KINDS else kind)] = (
        option(
            "beam",
            "KIND|PATH",
            f"{', '.join(KINDS)}, a file, or a result. A kick with an emittance means kicked.",
            "annulus",
        )
    )
    kick: v.Kick | None = option(
        "beam", "SIZE", "The kick's amplitude at the dipole, such as 6sigma, 4mm or 20urad."
    )
    kick_other: v.Kick | None = option("beam", "SIZE", "A kick in the plane that is not driven.")
    delay: v.Delay | None = option(
        "beam",
        "TURNS",
        "The time from the kick to a pulse whose phase is locked to it.",
        unset="the beam has decohered",
    )
    kick_at: v.Place = option(
        "beam",
        "ELEMENT",
        "With a delay, the first kicker's place, at which a kick in rad then counts.",
        unset="the dipole's",
    )
    nemitt: v.Emittance | None = option(
        "beam", "M", "The normalised emittance before the kick.", gt=0
    )
    nemitt_other: v.Emittance | None = option(
        "beam", "M", "That of the other plane.", unset="nemitt", ge=0
    )
    momentum_spread: v.Share = option(
        "beam", "SHARE", "The rms δ. The beam is bunched if the ring has RF.", 0.0, ge=0, lt=0.1
    )
    intensity: v.Number | None = option(
        "beam", "N", "Particles in a bunch, which then acts on itself.", gt=0
    )
    space_charge: bool = option("beam", "", "Track the space charge of that intensity.", True)
    wake: str | None = option("beam", "FILE", "A HEADTAIL table, for the ring's mean β.")
    wake_columns: str | None = option(
        "beam", "TEXT", "Its columns, such as 'time dipolar_x dipolar_y', with _ for one to skip."
    )
    damping_time: v.Period | None = option(
        "beam", "TURNS", "That of a damper that stays on, in both planes."
    )
    action: v.Length | None = option(
        "beam",
        "M",
        "The beam's action J₀, in place of a kick.",
        unset="0.05 on the map, 1e-5 in 'fodo', or a file's mean",
        gt=0,
    )
    emittance: v.Emittance | None = option(
        "beam", "M", "The geometric emittance, in place of nemitt.", gt=0
    )
    emittance_other: v.Emittance = option(
        "beam",
        "M",
        "The geometric emittance in the other plane, in place of nemitt_other.",
        0.0,
        ge=0,
    )
    width: v.Length = option("beam", "M", "The full width in action of an annulus.", 0.0, ge=0)
    halo_share: v.Share = option(
        "beam", "SHARE", "The part of the beam 'halo' that is in its wider Gaussian.", 0.05
    )
    halo_size: v.Number = option("beam", "FACTOR", "That Gaussian's width over the core's.", 2.0)
    q: v.Number = option("beam", "Q", "The q of the beam 'qgaussian', from 1 to 3.", 1.2)
    columns: str | None = option(
        "beam", "TEXT", "Headings for a particle file that has none, such as 'x_mm px_mrad'."
    )
    beam_turn: v.Whole | None = option(
        "beam", "N", "The turn to take from a particle file with many.", unset="the last"
    )
    particles: v.Whole | None = option(
        "beam",
        "N",
        "How many to track.",
        unset="all of a file, or enough to settle the verdict",
        ge=1,
        le=limits.MAX_PARTICLES,
    )
    replicas: v.Whole = option(
        "beam",
        "N",
        "The sample's independent parts, whose scatter gives its errors.",
        REPLICAS,
        ge=1,
        le=1024,
    )
    crowd: bool = option("beam", "", "Put half of a halo's sample at the core's edge.", True)
    seed: v.Whole = option(
        "beam", "N", "The seed of the sample and of the design.", 0, ge=0, le=2**52
    )

    goal: Annotated[Literal["cool", "clean"], cased(str.lower)] = option(
        "goal", "cool|clean", "Cool a kicked beam, or clean a halo.", "cool"
    )
    max_lost: v.Share | None = option(
        "goal",
        "SHARE",
        "The part of the beam that may be lost.",
        unset="the drive may lose none",
        gt=0,
        lt=1,
    )
    core: v.Sigmas = option("goal", "SIGMA", "The core is within this amplitude.", 3.0, gt=0)
    halo: v.Sigmas = option("goal", "SIGMA", "The halo is beyond this amplitude.", 4.0, gt=0)
    collimator: v.Sigmas = option(
        "goal", "SIGMA", "The collimator's half gap, at the dipole.", 6.0, gt=0
    )
    max_core_lost: v.Share = option(
        "goal", "SHARE", "The part of the core that may reach the collimator.", 1e-3, gt=0, lt=1
    )
    max_core_growth: v.Share = option(
        "goal", "SHARE", "The rise that the core's mean action may have.", 0.005, gt=0
    )
    max_loss_rate: v.Number | None = option(
        "goal",
        "1/S",
        "The share of the beam that the collimator may get in a second, at the peak.",
        gt=0,
    )

    protocol: Annotated[Literal["A", "B", "C", "H"], cased(str.upper)] = option(
        "schedule", "A|B|C|H", "One of the paper's protocols, or H, which cleaning implies.", "C"
    )
    mu_star: v.Number | None = option(
        "schedule", "M^1.5", "μ at the capture, for A and C.", unset=_CHOSEN, gt=0
    )
    lambda_star: v.Length | None = option(
        "schedule", "M", "λ at the capture, for B.", unset=_CHOSEN, gt=0
    )
    mu1: v.Number | None = option(
        "schedule", "M^1.5", "μ after the first phase, for B.", unset=_CHOSEN, gt=0
    )
    delta_lambda: v.Length | None = option(
        "schedule", "M", "The sweep of λ, for A.", unset=_CHOSEN, gt=0
    )
    passes: v.Whole | None = option(
        "schedule", "N", "How often H sweeps through the halo.", unset="2", ge=1
    )
    displacement: v.Length | None = option(
        "schedule", "M", "The action that a particle gains in a pass of H.", unset=_CHOSEN, gt=0
    )
    t1: v.Turns | None = option(
        "schedule",
        "TURNS",
        "The first phase, or one pass of H.",
        unset="1,000 natural times; for H, what keeps it adiabatic",
    )
    t2: v.Turns | None = option(
        "schedule", "TURNS", "The second phase.", unset="t1; for B with t1 given, the paper's rate"
    )
    t3: v.Turns | None = option("schedule", "TURNS", "The third phase, for B.", unset="t1")
    schedule: str | None = option(
        "schedule",
        "FILE",
        "In place of a protocol or a design: a waveform.csv, which is played as it is, or a "
        "schedule.json or a table of λ and μ.",
    )

    max_turns: v.Turns | None = option(
        "kicker", "TURNS", "The longest that the pulse may be.", unset="2,000 natural times"
    )
    turns: v.Turns | None = option(
        "kicker", "TURNS", "A design's exact length, in place of max_turns."
    )
    max_kick: v.Angle | None = option(
        "kicker", "RAD", "The largest kick that the dipole can give, such as 2urad.", gt=0
    )
    max_sweep: v.Tune | None = option(
        "kicker", "TUNE", "The furthest that the drive may go from the ring's tune."
    )
    max_slew: v.Slew | None = option(
        "kicker", "RATE", "The fastest that the drive's tune may change."
    )
    rise_time: v.Turns | None = option(
        "kicker", "TURNS", "The least time from zero to the peak kick, or back, such as 2ms."
    )
    free: v.Free = option(
        "design",
        "auto|set.KNOB=LOW:HIGH",
        "Knobs that the designer may turn: whichever help, or one within a range.",
        {},
    )
    max_tune_move: v.Number = option(
        "design", "DQ", "The furthest that auto may move either tune.", MAX_TUNE_MOVE, ge=0, le=0.5
    )
    effort: v.Number = option(
        "design", "FACTOR", "A factor on the length of the search.", 1.0, gt=0, le=1000
    )
    verify: bool = option("design", "", "Check the design by tracking through the lattice.", True)

    tune_error: v.TuneError = option(
        "errors", "TUNE", "The pulse must stand ± this error of the tune.", 0.0
    )
    omega2_error: v.Share = option(
        "errors", "SHARE", "It must stand ± this relative error of the detuning.", 0.0, ge=0
    )
    kick_error: v.Share = option(
        "errors", "SHARE", "It must stand ± this relative error of the kick.", 0.0, ge=0
    )
    first_kick_error: v.Share = option(
        "errors", "SHARE", "With a delay, it must stand ± this error of the first kick.", 0.0, ge=0
    )
    phase_error: v.Angle = option(
        "errors", "RAD", "With a delay, it must stand ± this error of the drive's phase.", 0.0, ge=0
    )
    ripple_error: v.TuneError = option(
        "errors", "TUNE", "It must stand a ripple of the tune of this amplitude, at any phase.", 0.0
    )
    ripple_period: v.Period | None = option(
        "errors", "PERIOD", "Of that ripple, and of the one among the tolerances.", unset="50 Hz"
    )

    model: Annotated[Literal["line", "resonant", "fast", "flow", "averaged"], cased(str.lower)] = (
        option(
            "tracking",
            "MODEL",
            "What moves the particles: line, resonant, fast, flow or averaged.",
            "line",
        )
    )
    maps: bool = option(
        "tracking", "", "Take most particles through symplectic maps, where that saves time.", True
    )
    sideband: v.Whole = option("tracking", "N", "Drive on the betatron line N + Q.", 0)
    band: v.Band | None = option(
        "tracking", "LOW:HIGH", "The kicker's bandwidth, within which the sideband is chosen."
    )
    context: Annotated[Literal["cpu", "openmp", "opencl", "cuda"], cased(str.lower)] = option(
        "tracking", "CONTEXT", "Where to compute: cpu, openmp, opencl or cuda.", "cpu"
    )
    threads: v.Whole | None = option(
        "tracking", "N", "How many to use.", unset="one for each core", ge=1, le=limits.MAX_THREADS
    )

    stride: v.Turns | None = option(
        "report", "TURNS", "The time between samples of the history.", unset="about 200 samples"
    )
    pickup_at: v.Place = option(
        "report",
        "ELEMENT",
        "The pickup whose signal is foreseen, or read.",
        unset="the dipole's place",
    )
    profile_at: v.Place = option(
        "report", "ELEMENT", "Likewise the profile monitor.", unset="the dipole's place"
    )
    tolerance: bool = option(
        "report", "", "Add the result against errors, which a saved design always has.", False
    )
    animate: bool = option("report", "", "Add a GIF of the beam and the separatrix.", False)
    strict: bool = option("report", "", "Exit with 3 if the verdict is 'fails'.", False)

    plan: str | None = option("shot", "DIR", "The result whose pulse was played.")
    pickup: v.Files = option(
        "shot", "FILE", "A turn-by-turn record of a kick, a pulse or both.", []
    )
    pulse_turn: v.Whole | None = option(
        "shot", "N", "The record's turn on which the pulse starts.", unset="it is found"
    )
    profile: v.Files = option(
        "shot", "FILE", "A table of position and signal, from before the pulse or after it.", []
    )

    title: str | None = option("output", "TEXT", "For the plots and the summary.")
    out: str | None = option(
        "output", "DIR", "The folder for the result.", unset="nothing is written"
    )
    overwrite: bool = option("output", "", "Replace an earlier result there.", False)

    vary: v.Axes = option(
        "scan",
        "KEY=VALUES",
        "An axis, as in 'mu_star=0.01,0.012', 't1=1e4:1e5:10' or 'set.k3=1,2'.",
        {},
    )
    scheduler: str | None = option(
        "scan", "ADDRESS", "A Dask scheduler to run the cases on.", unset="they run here"
    )

    @field_validator("*", mode="before")
    @classmethod
    def _paths_as_text(cls, given: Any) -> Any:
        return v.without_paths(given)

    @model_validator(mode="after")
    def _check_together(self) -> "Study":
        for key in ("lattice", "beam", "schedule", "detuning", "tune_curve", "wake", "out"):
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
        """Internal: `turns` or `max_turns`."""
        return self.turns or self.max_turns

    @property
    def is_designed(self) -> bool:
        """Internal: whether a scan designs its cases. One that names a schedule never does."""
        return bool(self.longest and not self.schedule)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Internal: of the knobs that `free` names."""
        return {
            k.removeprefix("set."): (x[0], x[1])
            for k, x in self.free.items()
            if isinstance(x, list)
        }

    def spelt(self, knob: str) -> str:
        """Internal: the one form of a knob's name. Only a JSON lattice tells the cases apart."""
        return knob if ".json" in self.lattice[0].lower() else knob.lower()

    def check_knobs(self) -> None:
        """Internal: refuse a knob that is told two things."""
        varied = [key.removeprefix("set.") for key in self.vary if key.startswith("set.")]
        for names, fault in (
            *(
                (list(each), "is given twice, in two spellings")
                for each in (self.set, varied, self.ranges)
            ),
            ([*varied, *self.ranges], "is both varied and free"),
        ):
            spelt = list(map(self.spelt, names))
            for name in (name for name in spelt if spelt.count(name) > 1):
                raise InputError(f"the knob {name} {fault}; drop one")

    @staticmethod
    def of(values: Mapping[str, Any]) -> "Study":
        """Make a study. Whatever is wrong is an `InputError` that names the key.

        Args:
            values: By key, as in a study file without its headings.

        Returns:
            The study.
        """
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
            key = ".".join(map(str, first["loc"][: 2 if first["loc"][0] in TABLES else 1]))
            reason = str(cause or first["msg"]).replace("Input should", "it must")
            raise InputError(f"{key} cannot be {first['input']!r}: {reason}") from None

    @staticmethod
    def group_of(key: str) -> str:
        """Internal: the heading under which a key stands."""
        return KEYS[key].group

    def given(self) -> dict[str, Any]:
        """What the study says beyond the defaults.

        Returns:
            Those values by key, as `of` takes them.
        """
        values = self.model_dump(exclude_defaults=True)
        # A zero for these overrules what another key would imply, so it counts as given.
        for key, implier in (("omega2_error", "detuning"), ("emittance_other", "nemitt")):
            if key in self.model_fields_set and implier in values:
                values[key] = getattr(self, key)
        return values

    def updated(self, changes: Mapping[str, Any]) -> "Study":
        """A study like this one, with other values on top, as flags go on top of a file.

        Args:
            changes: By key. Knobs are added to those that are set. A key replaces another that
                says the same thing, as `kick` does `action`.

        Returns:
            The new study.
        """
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
        for key in changes.keys() & {"set", "vary", "ring_error", "known_error"}:
            table = getattr(Study.of({key: changes[key]}), key)
            names = {self.spelt(name): name for name in table}
            earlier = {
                names.get(self.spelt(name), name): x for name, x in getattr(self, key).items()
            }
            changes[key] = earlier | table
        return Study.of(values | changes)


KEYS = {name: Key.of(name, field) for name, field in Study.model_fields.items()}
Study.__doc__ = "\n    ".join(
    [f"{cleandoc(Study.__doc__ or '')}\n\nArgs:", *map(str, KEYS.values())]
)
