"""What the commands print."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..designer.inspection import Inspection
from ..drive.schedule import Schedule
from ..ring.measuring import Ring
from ..scan.table import ScanTable
from ..simulation.result import Result
from ..simulation.simulation import Simulation
from ..simulation.waveform import Waveform
from ..tracking.fast import Fit

Rows = Iterator[tuple[str, str]]

_SHOWN_CASES = 24


def show(rows: Iterable[tuple[str, str]]) -> str:
    """Print labelled rows, and return what was printed."""
    return "".join(_print(f"{label:<18}{text}", sys.stdout) for label, text in rows)


def notify(kind: str, text: str) -> str:
    return _print(f"{kind.capitalize()}: {' '.join(text.splitlines())}", sys.stderr)


def ring_rows(ring: Ring) -> Rows:
    tune = f"Q{ring.plane} = {ring.tune:.6f}"
    yield "Ring", f"{tune}, β = {ring.beta:.4g} m, Ω₂ = {ring.omega2:.5g} rad/turn/m"
    yield (
        "Beam",
        (
            f"J₀ = {ring.action:.4g} m, tune shift {ring.tune_shift:.3g}, "
            f"natural time {ring.natural_time:,.0f} turns"
        ),
    )


def result_rows(result: Result, out: str | None) -> Rows:
    yield from ring_rows(result.ring)
    yield from _drive_rows(result.schedule, result.waveform)
    yield "Tracked", f"{len(result.points_before):,} particles, model {result.model}"
    if fit := result.details.get("fast_model_fit"):
        yield "Fast model", str(Fit(**fit))
    yield "Cooling ratio", f"{result.cooling_ratio:.4f} ± {result.standard_error:.4f}"
    if result.predicted_ratio is not None:
        yield "  theory", f"{result.predicted_ratio:.4f}"
    design = result.details.get("design", {})
    if design.get("model", result.model) != result.model:
        yield "  fast model", f"{design['model_ratio']:.4f}"
    if design.get("worst_ratio") is not None:
        yield "  worst case", f"{design['worst_ratio']:.4f} within the stated errors"
    yield "  Liouville floor", f"{result.liouville_floor:.4f}"
    places = Counter(filter(None, result.losses.element)).most_common(1)
    when = f", from turn {result.losses.turn.min():,}" if result.lost else ""
    yield "Lost", f"{result.lost}{when}" + "".join(f", most at {name}" for name, _ in places)
    for name, curve in result.details.get("tolerance", {}).items():
        span = f"{curve['error'][0]:.2g} to {curve['error'][-1]:.2g}"
        yield (
            name.replace("_", " ").capitalize(),
            f"worst ratio {np.nanmax(curve['ratio']):.3f} over {span}",
        )
    yield "Output", out or "none; give --out DIR to keep the result"


def inspection_rows(simulation: Simulation, schedule: Schedule, found: Inspection) -> Rows:
    ring = simulation.ring
    yield "Detuning", f"departs from a line by {found.departure:.1%} of the tune shift"
    aperture = found.dynamic_aperture
    size = (
        f"{aperture:.3g} m, {aperture / ring.action:.3g} J₀"
        if np.isfinite(aperture)
        else "above 100 J₀"
    )
    yield "Dynamic aperture", f"{size} over 1,024 turns"
    yield "Resonances", ", ".join(found.resonances) or "none up to fifth order in the swept range"
    yield "Liouville floor", f"{simulation.liouville_floor:.4f}"
    yield from _drive_rows(schedule, Waveform.in_ring(ring, schedule, simulation.sideband))
    if found.expected_ratio is None or found.tune_tolerance is None:
        yield "Expected ratio", "unknown, since the fast model does not fit this ring"
    else:
        yield "Expected ratio", f"{found.expected_ratio:.3f}"
        down, up = (
            f"{x:+.1e}" if np.isfinite(x) else "over half the shift" for x in found.tune_tolerance
        )
        yield "Tune tolerance", f"{down} to {up}, for a ratio 0.05 higher"
    yield (
        "Tracking time",
        f"about {_duration(found.tracking_seconds)} on {simulation.threads} threads",
    )


def show_scan(table: ScanTable, out: str | None) -> None:
    names = [*table.axes, "cooling_ratio", "predicted_ratio", "lost"]
    ratios, errors = table.columns["cooling_ratio"], table.columns["error"]
    is_cut = bool(out) and len(ratios) > _SHOWN_CASES
    _print("".join(f"{name:>17}" for name in names), sys.stdout)
    for case in np.argsort(ratios)[:_SHOWN_CASES] if is_cut else range(len(ratios)):
        cells = (table.columns[name][case] for name in names)
        row = "".join(f"{c:>17}" if isinstance(c, str) else f"{c:>17.5g}" for c in cells)
        _print(f"{row}  {errors[case]}".rstrip(), sys.stdout)
    count = f"{len(ratios):,}, of which {sum(map(bool, errors)):,} failed"
    show([("Cases", count + ("; the best are shown" if is_cut else ""))])
    show([("Output", out or "none; give --out DIR to keep the table")])


def _drive_rows(schedule: Schedule, waveform: Waveform) -> Rows:
    origin = schedule.origin
    kind = str(origin.pop("kind", "custom"))
    values = (f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in origin.items())
    yield "Schedule", ", ".join([f"Protocol {kind}" if len(kind) == 1 else kind, *values])
    milliseconds = 1e3 * schedule.num_turns / waveform.revolution_frequency
    yield "Length", f"{schedule.num_turns:,} turns, {milliseconds:,.1f} ms"
    kick = waveform.drive.peak_kick
    yield "Peak kick", f"{kick:.3g} rad, {abs(kick * waveform.rigidity):.3g} T·m"
    hertz = waveform.frequency(schedule.knots.turns)
    yield (
        "Frequency",
        f"{hertz.min():,.1f} to {hertz.max():,.1f} Hz, a sweep of {np.ptp(hertz):,.1f} Hz",
    )


def _duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60)):
        if seconds > 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds > 10 else f"{seconds:.1g} s"


def _print(text: str, stream: Any) -> str:
    """A terminal that lacks Greek letters gets question marks, and not an exception."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), file=stream)
    return text + "\n"
