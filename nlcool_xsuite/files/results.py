"""A result's folder."""

import json
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..base import checks
from ..base.atomic import staged_folder
from ..base.deferred import Deferred
from ..base.exceptions import FileError
from ..beams.outcome import Collimation
from ..drive.tune_curve import TuneCurve
from ..ring.measuring import Ring
from ..ring.tori import Tori
from ..simulation.result import Losses, Result
from ..simulation.verdict import Verdict
from ..tracking.errors import Errors
from . import hdf5
from .schedules import load_schedule, save_schedule
from .strengths import Handover, save_strengths
from .tables import write_records, write_table
from .text import parse_json, read_text

FORMAT_VERSION = 4
FILE_NAMES = (
    *("schedule.json", "waveform.csv", "beam.h5", "losses.csv", "overview.png", "study.toml"),
    *("lattice.madx", "lattice.json", "tolerance.csv", "tolerance.png", "animation.gif"),
    *("report.html", "settings.png", "settings.str", "tune_curve.csv", "wake.dat"),
    *("pickup.csv", "profile.csv"),
    "summary.json",  # Last, so that a folder that has it is whole.
)

_PACKAGES = ("nlcool_xsuite", "xsuite", "xtrack", "xpart", "xobjects", "numpy", "scipy", "cmaes")
_NOT_DERIVED = {"verdict", "verdict_reason", "settings", "attempts", "warnings"}
"""Keys of every summary that the particles and the schedule do not give back."""
_ARRAYS = ("points_before", "points_after", "theory_actions", "replicas")


def save_result(
    result: Result,
    folder: str | Path,
    *,
    overwrite: bool = False,
    add_files: Callable[[Path], None] | None = None,
) -> None:
    """Write a result's report, plots, waveform, beam and summary, either whole or not at all.

    Args:
        result: A run, or the `result` of a design.
        folder: Where to write. It is made if need be.
        overwrite: Whether to replace an earlier result there. By default False.
        add_files: Called with the scratch folder, to write more files beside these. By default
            there are none.
    """
    from .. import plots  # Matplotlib is slow to import.
    from .report import write_report

    with staged_folder(Path(folder), FILE_NAMES, overwrite) as stage:
        summary = {
            "format_version": FORMAT_VERSION,
            **result.summary(),
            "versions": package_versions(),
        }
        text = json.dumps(plain(summary), indent=2, ensure_ascii=False)
        (stage / "summary.json").write_text(text + "\n", encoding="utf-8")
        save_schedule(result.schedule.marked(result.ring.terms), stage / "schedule.json")
        write_table(stage / "waveform.csv", result.waveform.turn_pieces())
        write_records(stage / "losses.csv", Losses._fields, zip(*result.losses, strict=True))
        for name in result.instruments().keys() & {"pickup", "profile"}:
            write_table(stage / f"{name}.csv", [result.instruments()[name]])
        _write_beam(result, stage / "beam.h5")
        getattr(plots, result.goal.overview)(result).savefig(stage / "overview.png")
        if curves := result.details.get("tolerance"):
            bands, held = (result.details.get(f"tolerance_{x}") for x in ("bands", "limits"))
            figure = plots.tolerance_figure(curves, result.goal.figure_label, bands, held)
            figure.savefig(stage / "tolerance.png")
        if result.details.get("tried"):
            plots.settings_figure(result).savefig(stage / "settings.png")
        handover = (stored := result.details.get("handover")) and Handover(**stored)
        if result.settings or handover:
            given = result.details.get("given", {}).get("set", {})
            save_strengths(stage / "settings.str", given, result.settings, handover)
        write_report(result, stage / "report.html", package_versions())
        if add_files:
            add_files(stage)


def load_result(folder: str | Path) -> Result:
    """Read back a result, of this release or an earlier one.

    Args:
        folder: What `save_result` or the command line wrote.

    Returns:
        The `Result`.
    """
    folder = Path(folder)
    summary = parse_json(read_text(folder / "summary.json"), folder / "summary.json")
    checks.check_version(str(folder), summary.get("format_version"), FORMAT_VERSION)
    schedule = load_schedule(folder / "schedule.json")
    with hdf5.reading(folder / "beam.h5", "beam") as file:
        ring = {name: plain(value) for name, value in file["tori"].attrs.items()}
        # Version 1 has neither of these groups, and its ring lacks what now has a default.
        if curve := file.get("tune_curve"):
            ring["tune_curve"] = TuneCurve(
                **hdf5.read_group(curve), follow=bool(curve.attrs["follow"])
            )
        limits = file.get("collimation")
        tables = {name: hdf5.read_group(x) for name, x in file.get("instruments", {}).items()}
        result = Result(
            model=file.attrs["model"],
            ring=Ring(**ring, tori=Tori(**hdf5.read_group(file["tori"]))),
            schedule=schedule,
            sideband=int(file.attrs["sideband"]),
            before=hdf5.read_particles(file["before"]),
            after=hdf5.read_particles(file["after"]),
            history=hdf5.read_history(file),
            losses=Losses(**hdf5.read_group(file["losses"])),
            liouville_floor=float(file.attrs["liouville_floor"]),
            mixed_floor=summary.get("mixed_floor"),
            collimation=None if limits is None else Collimation(**plain(dict(limits.attrs))),
            grew=bool(summary.get("grew")),
            ring_error=Errors(**summary.get("ring_error", {})),
            not_modelled=summary.get("not_modelled", ()),
            safety=Deferred(None, summary.get("safe_tune_error")),
            rival=Deferred(None, summary.get("damper_ratio")),
            instruments=Deferred(None, tables),
            own_collimators=summary.get("collimators", ()),
            settings={k.removeprefix("set."): x for k, x in summary.get("settings", {}).items()},
            **hdf5.read_group(file["normalised"]),
        )
    if summary.get("turns") != schedule.num_turns:
        raise FileError(f"{folder}: summary.json and schedule.json are of different runs")
    derived = {"format_version", *result.summary()} - _NOT_DERIVED
    derived -= {f"{name}_error" for name in ("halo_left", "core_lost", "core_growth")}
    result.details.update({key: value for key, value in summary.items() if key not in derived})
    result.details["sees_losses"] = result.sees_losses  # Version 1 does not say.
    if result.sees_losses and "particles_by_element" in summary:
        result = replace(result, mapped=len(result.points_before) - summary["particles_by_element"])
    return result.judged(Verdict.from_details(summary)) if "verdict" in summary else result


def stored_emittance(folder: Path, plane: str) -> float | None:
    """What σ meant in a result's study, in either plane."""
    summary = parse_json(read_text(folder / "summary.json"), folder / "summary.json")
    return (summary.get("emittances") or {}).get(plane)


def is_whole(folder: Path) -> bool:
    """Whether it holds a result, and one that Ctrl-C did not cut short."""
    return (folder / "summary.json").exists() and "unfinished" not in _summary_in(folder)


def is_fragment(folder: Path, job: str) -> bool:
    """Whether it holds what Ctrl-C left of this very job."""
    return _summary_in(folder).get("unfinished") == job


def _summary_in(folder: Path) -> dict[str, Any]:
    with suppress(FileError):
        return parse_json(read_text(folder / "summary.json"), folder / "summary.json")
    return {}


def package_versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES}


def plain(value: Any) -> Any:
    """As strict JSON can hold it: Python's own types, and null for what is not finite."""
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _write_beam(result: Result, path: Path) -> None:
    ring = {each.name: getattr(result.ring, each.name) for each in fields(Ring)}
    tori, curve = ring.pop("tori"), ring.pop("tune_curve")
    losses = result.losses._asdict() | {"element": np.array(result.losses.element, hdf5.TEXT)}
    with hdf5.writing(path, "beam") as file:
        file.attrs.update(
            model=result.model, sideband=result.sideband, liouville_floor=result.liouville_floor
        )
        hdf5.write_particles(file, "before", result.before)
        hdf5.write_particles(file, "after", result.after)
        hdf5.write_group(file, "normalised", _stated({x: getattr(result, x) for x in _ARRAYS}))
        hdf5.write_group(file, "history", result.history._asdict())
        hdf5.write_group(file, "losses", losses)
        arrays = {name: getattr(tori, name) for name in ("actions", "tunes", "harmonics")}
        hdf5.write_group(file, "tori", arrays).attrs.update(_stated(ring))
        for name, columns in result.instruments().items():
            hdf5.write_group(file, f"instruments/{name}", columns)
        if curve:
            points = {"turns": curve.turns, "shifts": curve.shifts}
            hdf5.write_group(file, "tune_curve", points).attrs["follow"] = curve.follow
        if result.collimation:
            file.create_group("collimation").attrs.update(_stated(vars(result.collimation)))


def _stated(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
