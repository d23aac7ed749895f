"""Keys that were given and do not act. Each gets a warning."""

import warnings
from collections.abc import Iterator

from ..beams.kinds import KINDS, TAILED
from ..files.lattices import built_in_name
from .keys import ALL_PROTOCOL_KEYS, KEYS, Study

_GROUP = {
    group: {name for name, key in KEYS.items() if key.group == group}
    for group in ("design", "report", "scan", "shot")
}
_PROTOCOL = {"protocol", *ALL_PROTOCOL_KEYS}


def tell_idle(study: Study, command: str) -> list[str]:
    """The warnings, once they are raised."""
    axes = {key.partition(".")[0].replace("-", "_"): axis for key, axis in study.vary.items()}
    varied = axes.keys() if command == "scan" else set()
    given, said = study.given().keys() | varied, []
    given -= {"protocol"} if study.protocol == "H" else set()  # Cleaning implies it.
    for keys, reason in _idle(study, command, given):
        if names := sorted(keys & given):
            given -= keys
            verb = "does" if len(names) == 1 else "do"
            said.append(f"{', '.join(names)} {verb} nothing here, since {reason}.")
    if command == "design" and study.schedule:
        said.append(
            f"The study names the schedule {study.schedule}, which is played and not designed "
            "again; remove that key for a new design."
        )
    for text in said:
        warnings.warn(text, stacklevel=4)
    return said


def _idle(study: Study, command: str, given: set[str]) -> Iterator[tuple[set[str], str]]:
    """`given` has a scan's axes too. What one of those can change is taken to act."""
    is_scan, ring = command == "scan", built_in_name(study.lattice)
    varied = given - study.given().keys() | {k.replace("-", "_") for k in study.vary if is_scan}
    designs = command == "design" or (is_scan and given & {"turns", "max_turns"})
    designs = designs and "schedule" not in given
    yield _GROUP["shot"], "only a shot is fitted to records"
    if not is_scan:
        yield _GROUP["scan"], "only a scan has cases"
    if command in ("scan", "inspect"):
        yield _GROUP["report"], f"{'a scan' if is_scan else 'inspect'} writes no report of a run"
    if command == "inspect":
        yield {"title", "verify", "replicas", "crowd", "context"}, "inspect makes no long run"
    elif not designs:
        yield _GROUP["design"], "nothing is designed"
    if "schedule" in given or designs:
        yield _PROTOCOL, f"the pulse is {'designed' if designs else 'that of the schedule'}"
    if designs and not is_scan:
        yield {"ring_error"}, "a design is for the assumed ring; run its waveform.csv with it"
    if not study.free.get("auto") and (command != "inspect" or study.free):
        yield {"max_tune_move"}, "free does not hold auto"
    if "tune_curve" not in given:
        yield {"follow"}, "there is no tune_curve"
    if "intensity" not in given:
        yield {"space_charge"}, "there is no intensity"
    if "wake" not in given:
        yield {"wake_columns"}, "there is no wake"
    has_curves = study.tolerance or (command == "design" and study.out)
    if not (has_curves or given & {"ripple_error", "ring_error"}):
        yield {"ripple_period"}, "no ripple is asked for"
    if not study.out:
        yield {"overwrite", "animate", *["title"] * is_scan}, "nothing is written without out"
    if study.model != "line" and "model" not in varied:
        yield {"maps"}, f"the model is {study.model!r}"
    if "lattice" not in varied:
        if ring in ("simple", "map"):
            yield {"line", "thin", "maps"}, f"the ring {ring!r} is a single map"
        if ring or study.lattice[0].lower().endswith(".json"):
            yield {"run_madx", "madx_seconds"}, "no MAD-X job is run"
    if not varied & {"beam", "goal"}:
        if study.goal != "clean" or study.beam not in ("annulus", *TAILED):
            yield {"crowd"}, "no halo is drawn for a cleaning"
        if study.beam not in KINDS:
            yield {"replicas"}, "the particles are your own"
