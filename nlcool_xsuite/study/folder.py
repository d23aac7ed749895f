"""What a study adds to its result's folder."""

from contextlib import suppress
from pathlib import Path

from ..base.exceptions import NlcoolError
from ..beams.kinds import KINDS
from ..files.strengths import assignments
from ..files.tables import write_records, write_table
from ..files.text import read_bytes
from ..simulation.result import Result
from .file import load_study, map_paths, save_study
from .keys import Study
from .preparation import Workbench


def add_study_files(stage: Path, bench: Workbench, result: Result) -> None:
    from .. import plots  # Matplotlib is slow to import.

    _save_rerun(stage, bench, result)
    _keep_strengths(stage, bench.study)
    if "tolerance" in result.details:
        _save_tolerances(stage / "tolerance.csv", result)
    if bench.study.animate:
        plots.animate(result, stage / "animation.gif")


def _save_tolerances(path: Path, result: Result) -> None:
    curves, bands, limits = (result.details[f"tolerance{x}"] for x in ("", "_bands", "_limits"))
    headings = ("disturbance", "size", "ratio", "lost_share", "ratio_error", *limits["tune_error"])
    rows = (
        (name, *row)
        for name, curve in curves.items()
        for row in zip(
            *curve.values(), bands[name], *(1 * x for x in limits[name].values()), strict=True
        )
    )
    write_records(path, headings, rows)


def _keep_strengths(stage: Path, study: Study) -> None:
    """A folder's own pulse, run again in its own lattice, still needs the design's settings."""
    folder = stage.parent
    with suppress(NlcoolError, FileNotFoundError):
        now, saved = (
            map_paths(each, lambda name: str(Path(name).resolve()))
            for each in (study, load_study(folder / "study.toml"))
        )
        if now.lattice == saved.lattice and Path(now.schedule or "").parent == folder.resolve():
            later = assignments(
                "As a later run set them, which was not tried in MAD-X",
                dict(now.set.items() - saved.set.items()),
            )
            (stage / "settings.str").write_bytes(
                (folder / "settings.str").read_bytes() + later.encode()
            )


def _save_rerun(stage: Path, bench: Workbench, result: Result) -> None:
    """A study.toml that repeats the run from the folder's own files."""
    study, lattice, settings = bench.study, bench.lines.lattice, dict(result.settings)
    is_fixed = result.schedule.origin.get("kind") == "waveform"
    values = study.updated({"schedule": "waveform.csv" if is_fixed else "schedule.json"}).given()
    values["set"] = study.set | settings
    values |= {"model": result.model, "sideband": result.sideband}
    values["lattice"] = lattice.save_in(stage, bench.lines.exact(settings))
    dropped = {"out", "overwrite", "threads", "free", "max_tune_move", "band", "effort", "verify"}
    dropped |= {"plan", "pickup", "pulse_turn", "profile"}
    dropped |= {"vary", "scheduler", *(() if result.ring_error else ("ring_error",))}
    if lattice.format == "madx" and not lattice.text:  # The ring that came of a job.
        dropped |= {"set", "line", "particle", "p0c"}
    if result.maps_failed:  # They may have for a larger sample, and would not for this one.
        values["maps"] = False
    if curve := result.ring.tune_curve:
        write_table(stage / "tune_curve.csv", [{"turn": curve.turns, "tune_shift": curve.shifts}])
        values["tune_curve"] = "tune_curve.csv"
    if study.wake:
        (stage / "wake.dat").write_bytes(read_bytes(Path(study.wake)))
        values["wake"] = "wake.dat"
    if study.beam in KINDS:
        values["particles"] = None if result.grew else len(result.points_before)
        values["seed"] = result.details.get("sample_seed", study.seed)
    else:
        values |= {"beam": "beam.h5", "omega2": result.ring.omega2}
        dropped |= {"columns", "beam_turn", "particles"}
        if result.collimation:
            values |= {"emittance": result.collimation.emittance, "nemitt": None}
    save_study(
        Study.of({k: x for k, x in values.items() if k not in dropped}), stage / "study.toml"
    )
