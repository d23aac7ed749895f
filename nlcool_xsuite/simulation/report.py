"""A result in words and in a physicist's units, as labelled rows."""

from collections import Counter
from collections.abc import Iterable, Iterator
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.units import show
from ..ring.cloud import surviving_mean
from ..ring.measuring import Ring
from ..tracking.fast import Fit
from .waveform import Waveform

if TYPE_CHECKING:
    from .result import Result

Rows = Iterator[tuple[str, str]]


def result_rows(result: "Result") -> Rows:
    """The verdict, then the set-up, then the outcome."""
    summary = result.summary()
    yield "Verdict", f"{result.verdict}: {summary['verdict_reason']}"
    yield from ring_rows(result.ring, result.details.get("emittance"))
    for key, value in summary["settings"].items():
        yield "Chosen", f"{key} = {value:.4g}"
    yield from drive_rows(result.schedule.origin, result.waveform)
    how = result.details.get("tracker") or _step(result)
    yield (
        "Tracked",
        f"{len(result.points_before):,} particles, model {result.model}{how and f' ({how})'}",
    )
    if fit := result.details.get("fast_model_fit"):
        yield "Fast model", str(Fit(**fit))
    yield from _halo_rows(result, summary) if result.collimation else _cooling_rows(result)
    yield "Lost", _losses(result)
    for name, curve in result.details.get("tolerance", {}).items():
        span = f"{curve['error'][0]:.2g} to {curve['error'][-1]:.2g}"
        worst = f"{np.nanmax(np.array(curve['ratio'], float)):.3f}"
        figure = "halo left" if result.collimation else "ratio"
        yield name.replace("_", " ").capitalize(), f"worst {figure} {worst} over {span}"


def ring_rows(ring: Ring, emittance: float | None) -> Rows:
    tune = f"Q{ring.plane} = {ring.tune:.6f}"
    yield "Ring", f"{tune}, β = {ring.beta:.4g} m, Ω₂ = {ring.omega2:.5g} rad/turn/m"
    timing = f"tune shift {ring.tune_shift:.3g}, natural time {ring.natural_time:,.0f} turns"
    yield "Beam", f"J₀ = {ring.action:.4g} m, {timing}"
    offset = (2 * ring.action * ring.beta) ** 0.5
    sizes = f"{show(offset, 'm')} or {show(offset / ring.beta, 'rad')} at the dipole"
    if emittance:
        sizes = f"{(2 * ring.action / emittance) ** 0.5:.3g} σ, {sizes}"
    yield "  amplitude", sizes
    if emittance:
        yield "  σ", f"{show((emittance * ring.beta) ** 0.5, 'm')}, {_emittance(ring, emittance)}"


def drive_rows(origin: dict[str, Any], waveform: Waveform) -> Rows:
    kind = str(origin.pop("kind", "custom"))
    values = (f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in origin.items())
    yield "Schedule", ", ".join([f"Protocol {kind}" if len(kind) == 1 else kind, *values])
    turns, kick = waveform.drive.num_turns, waveform.drive.peak_kick
    yield "Length", f"{turns:,} turns, {show(turns / waveform.revolution_frequency, 's')}"
    yield "Peak kick", f"{show(kick, 'rad')}, {abs(kick * waveform.rigidity):.3g} T·m"
    hertz = waveform.frequency(waveform.drive.schedule.knots.turns)
    span = f"{hertz.min():,.1f} to {hertz.max():,.1f} Hz, a sweep of {np.ptp(hertz):,.1f} Hz"
    yield "Frequency", span + f", on sideband {waveform.sideband}" * bool(waveform.sideband)


def html_table(rows: Iterable[tuple[str, str]]) -> str:
    cells = (
        f'<tr><th style="text-align:left;white-space:pre">{escape(label)}</th>'
        f'<td style="text-align:left">{escape(text)}</td></tr>'
        for label, text in rows
    )
    return f"<table>{''.join(cells)}</table>"


def where_lost(result: "Result") -> str:
    """Of the losses anywhere but at the collimator."""
    rows = zip(*result.losses[1:], strict=True)
    losses = [each for each in rows if each[1] not in result.collimators]
    ((place, _),) = Counter(name for _, name in losses).most_common(1)
    return f"from turn {min(losses)[0]:,}, most at {place}"


def _cooling_rows(result: "Result") -> Rows:
    yield "Cooling ratio", f"{result.cooling_ratio:.4f} ± {result.standard_error:.4f}"
    if result.predicted_ratio is not None:
        yield "  theory", f"{result.predicted_ratio:.4f}"
    yield from _model_rows(result)
    yield "  Liouville floor", f"{result.liouville_floor:.4f}"
    before = surviving_mean(result.outcome.before, result.outcome.weights)
    for label, action in (("Emittance before", before), ("  after", before * result.cooling_ratio)):
        size = show((action * result.ring.beta) ** 0.5, "m")
        yield label, f"{_emittance(result.ring, action)}; rms size {size}"


def _halo_rows(result: "Result", summary: dict[str, Any]) -> Rows:
    limits = result.collimation
    assert limits

    def figure(name: str, form: str) -> str:
        return f"{summary[name]:{form}} ± {summary[f'{name}_error']:{form}}"

    yield "Halo left", f"{figure('halo_left', '.4f')} beyond {limits.halo:g} σ"
    if (predicted := result.predicted_halo_left) is not None:
        yield "  theory", f"{predicted:.4f}, with no other plane and no chromaticity"
    yield from _model_rows(result)
    within = f"within {limits.core:g} σ; the limit is"
    yield "Core lost", f"{figure('core_lost', '.1e')} {within} {limits.max_core_lost:g}"
    yield "Core growth", f"{figure('core_growth', '.4f')} {within} {limits.max_core_growth:g}"
    peak = f"at most {summary['peak_loss_rate']:.2g} a second"
    yield (
        "Collimated",
        f"{summary['collimated_share']:.2g} of the beam at {limits.collimator:g} σ, {peak}",
    )


def _model_rows(result: "Result") -> Rows:
    if "tracker" in result.details and result.details.get("expected") is not None:
        yield "  model", f"{result.details['expected']:.4f}"
    if result.details.get("at_half_step") is not None:
        yield "  at half the step", f"{result.details['at_half_step']:.4f}"
    if (worst := result.details.get("design", {}).get("worst_ratio")) is not None:
        yield "  worst case", f"{worst:.4f} within the stated errors"


def _losses(result: "Result") -> str:
    if not result.details.get("sees_losses", result.model == "line"):
        beyond = f"; {result.lost} left its range" * bool(result.lost)
        return f"unknown, since the {result.model} model sees no losses{beyond}"
    if not result.lost:
        return "0" + " but at the collimator" * bool(result.collimation)
    return f"{result.lost} ({result.outcome.lost_share:.2g} of the beam), {where_lost(result)}"


def _step(result: "Result") -> str:
    step = result.details.get("step_turns")
    return f"steps of {step:.3g} turns" if step else ""


def _emittance(ring: Ring, emittance: float) -> str:
    normalised = f", {show(emittance * ring.beta_gamma, 'm')} normalised" if ring.beta_gamma else ""
    return f"{show(emittance, 'm')} geometric{normalised}"
