"""A result in words and in a physicist's units, as labelled rows."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

import numpy as np

from ..base.units import show
from ..ring.measuring import Ring
from ..ring.waveform import Waveform
from ..tracking.errors import Errors

Rows = Iterator[tuple[str, str]]
STEADY_TUNE = 1e-4


def set_up_rows(summary: dict[str, Any], ring: Ring, waveform: Waveform) -> Rows:
    yield "Verdict", f"{summary['verdict']}: {summary['verdict_reason']}"
    yield from ring_rows(ring, summary.get("emittance"))
    if real := Errors(**summary["ring_error"]):
        yield "Really tracked", real.condition.removesuffix(", ")
    for key, value in summary["settings"].items():
        yield "Chosen", f"{key} = {value:.10g}"
    yield from delay_rows(ring, summary.get("first_kick_rad"))
    yield from drive_rows(summary["schedule"], waveform)
    step = summary.get("step_turns")
    how = summary.get("tracker") or (f"steps of {step:.3g} turns" if step else "")
    model = f"model {summary['model']}{how and f' ({how})'}"
    yield "Tracked", f"{summary['particles']:,} particles, {model}"
    if own := summary.get("collective"):
        yield "Collective", f"{_forces(own)}; {summary['collective_pace']}"
        wait = (
            f", {own['settling_turns']:,} turns after the kick" if "settling_turns" in own else ""
        )
        yield (
            "  at the start",
            f"the centroid holds {summary['coherent_share']:.0%} of the action{wait}",
        )
    if maps := summary.get("maps"):
        count = f"{maps['number']} of up to order {maps['order']}, with {maps['terms']} terms"
        yield "Maps", f"{count}; {_misses(maps)}, and the tunes by {maps['tune_error']:.1e}"
    elif note := summary.get("maps_note"):
        yield "Maps", note.replace("No maps were used", "none").removesuffix(".")
    elif fit := summary.get("fast_model_fit"):  # As results up to version 3 have it.
        yield "Fast model", f"{_misses(fit)}, and {fit['tune_error']:.1e} of the tune shift"


def _forces(own: dict[str, Any]) -> str:
    names = {"space_charge": "space charge", "wake": "the wake"}
    shifts = " and ".join(f"{own[key]:+.2g} by {name}" for key, name in names.items() if own[key])
    texts = [f"{own['intensity']:.3g} particles shift the tune {shifts}"] if shifts else []
    texts += [f"a damper of {own['damping_time']:,.0f} turns"] if own["damping_time"] else []
    return ", and ".join(texts)


def _misses(fit: dict[str, float]) -> str:
    return (
        f"to J = {fit['reach']:.3g} m they miss {fit['turn_error']:.1e} of the amplitude in a turn"
    )


def safe_text(safe: Sequence[float], rise: float, figure_name: str) -> str:
    held = "every limit holds" + f", and the {figure_name} rises by at most {rise}" * (rise < 1)
    return f"{safe[0]:+.1e} to {safe[1]:+.1e}, where {held}" if any(safe) else "none"


def tune_warnings(safe: Sequence[float] | None, verdict: str) -> list[str]:
    if not safe or verdict == "fails" or min(-safe[0], safe[1]) >= STEADY_TUNE:
        return []
    known = f"only for tune errors from {safe[0]:+.1e} to {safe[1]:+.1e}"
    text = (
        f"The pulse is known to be safe {known if any(safe) else 'for no tune error'}, and a real"
    )
    return [f"{text} tune may wander by ±1e-4. Design it with a tune_error, or more detuning."]


def worst(summary: dict[str, Any], key: str) -> float | None:
    """A figure in the worst of the machines that were tracked."""
    stored = summary.get("design", {}).get("worst_ratio") if key != "lost" else None
    values = [case[key] for case in summary.get("worst_cases", ()) if case[key] is not None]
    return max(values, default=stored)


def comparison_rows(summary: dict[str, Any], key: str, theory: float | None) -> Rows:
    """What stands beside the figure of merit."""
    own = summary.get("collective", {})
    for label, value, remark in (
        ("theory", theory, ""),
        ("model", summary.get("expected") if "tracker" in summary else None, ""),
        ("at half the step", summary.get("at_half_step"), ""),
        ("worst phase", own.get("worst_phase"), " of the pulse against the bunch"),
        ("finer grid", own.get("finer"), ", with more particles in a bunch"),
        ("later", own.get("held"), f", {own.get('held_turns', 0):,} turns after the pulse"),
        ("worst case", worst(summary, key), " within the stated errors"),
    ):
        if value is not None:
            yield f"  {label}", f"{value:.4f}{remark}"


def closing_rows(summary: dict[str, Any], figure_name: str, where_lost: str) -> Rows:
    yield "Lost", _losses(summary, where_lost)
    if (lost := worst(summary, "lost")) is not None:
        yield "  worst case", f"{lost}, and at most {worst(summary, 'lost_bound'):.2g} of the beam"
    for number, each in enumerate(summary["attempts"] if summary["attempts"][1:] else (), 1):
        knobs = "".join(f", {key} = {value:.10g}" for key, value in each["settings"].items())
        figure = f"{figure_name} {float(each['figure'] or np.nan):.4f} in {each['turns']:,} turns"
        cause = each.get("cause", each["verdict_reason"])  # Version 3 has only the whole reason.
        yield f"Attempt {number}", f"{figure}{knobs}; {each['verdict']}: {cause}"
    yield from trade_rows(summary.get("trade", ()), figure_name)
    yield from delay_curve_rows(summary.get("by_delay", ()), figure_name)
    for name, curve in summary.get("tolerance", {}).items():
        ratios, sizes = np.array(curve["ratio"], float), curve["error"]
        text = f"{figure_name} from {np.nanmin(ratios):.3f} to {np.nanmax(ratios):.3f}"
        if found := summary.get("tolerance_worst"):  # Version 2 has none.
            text = "worst {} {:.3f} ± {:.3f}".format(figure_name, *np.array(found[name], float))
        held = summary.get("tolerance_limits", {}).get(name, {}).get("keeps_limits", [True])
        broken = "" if all(held) else ", and a limit breaks within that"
        label = name.replace("omega2", "detuning").replace("_", " ").capitalize()
        yield label, f"{text} over {sizes[0]:.2g} to {sizes[-1]:.2g}{broken}"
    if summary["not_modelled"]:
        yield "Not modelled", "; ".join(summary["not_modelled"])


def trade_rows(trade: Sequence[dict[str, Any]], figure_name: str) -> Rows:
    if trade[1:]:
        yield "By length", f"in the model; within ± the limits hold, and the {figure_name} to 0.05"
    for each in trade if trade[1:] else ():
        rest = each["harm"] or f"tune ± {each['tune_tolerance']:.1e}"
        text = f"{float(each['figure'] or np.nan):.4f}, peak kick "
        text += show(each["peak_kick_rad"], "rad")
        mark = " (chosen)" if each["chosen"] else ""
        yield f"  {each['turns']:,} turns", f"{text}, {rest}{mark}"


def delay_curve_rows(curve: Sequence[dict[str, Any]], figure_name: str) -> Rows:
    if curve:
        found = "; ".join(f"{x['figure']:.3f} after {x['delay_turns']:,}" for x in curve)
        yield "By delay", f"quick searches find a {figure_name} of {found} turns"


def knob_rows(knobs: Sequence[dict[str, Any]]) -> Rows:
    for knob in knobs:
        was = "" if knob["before"] is None else f"{knob['before']:.6g} to "
        texts = f"{was}{knob['after']:.10g}", asked_of(knob)
        yield f"  {knob['name']}", "; ".join(filter(None, texts))


def asked_of(knob: dict[str, Any]) -> str:
    """What a knob of a summary's `machine` asks of its magnets."""
    texts = []
    for each in knob["magnets"]:
        order, count, share = each["order"], each["count"], each["share_of_kmax"]
        strength = f"k{order}L = {each['knl']:.3g} m⁻{'¹²³'[order - 1]}"
        magnets = f"{count} {each['kind']}s, up to" if count > 1 else f"one {each['kind']} at"
        texts.append(f"{magnets} {strength}" + (f" ({share:.1%} of kmax)" if share else ""))
    return ", ".join(texts)


def ring_rows(ring: Ring, emittance: float | None) -> Rows:
    tune = f"Q{ring.plane} = {ring.tune:.6f}"
    yield "Ring", f"{tune}, β = {ring.beta:.4g} m, Ω₂ = {ring.omega2:.5g} rad/turn/m"
    timing = f"tune shift {ring.tune_shift:.3g}, natural time {ring.natural_time:,.0f} turns"
    if ring.gain != 1 or ring.phase:
        known = f"the dipole's gain of {ring.gain:.3f} and phase of {ring.phase:+.2f} rad"
        yield "  known", f"the waveform allows for {known}"
    yield "Beam", f"J₀ = {ring.action:.4g} m, {timing}"
    offset = (2 * ring.action * ring.beta) ** 0.5
    sizes = f"{show(offset, 'm')} or {show(offset / ring.beta, 'rad')} at the dipole"
    if emittance:
        sizes = f"{(2 * ring.action / emittance) ** 0.5:.3g} σ, {sizes}"
    yield "  amplitude", sizes
    if emittance:
        size = show((emittance * ring.beta) ** 0.5, "m")
        yield "  σ", f"{size}, {show_emittance(ring, emittance)}"


def delay_rows(ring: Ring, angle: float | None) -> Rows:
    if (delay := ring.delay) is not None:
        time = f"{show(delay / ring.revolution_frequency, 's')} or {delay / ring.natural_time:.3g}"
        origin = f"a kick of {show(angle, 'rad')}" if angle else "the particles as they stand"
        yield "Delay", f"{delay:,} turns, {time} natural times, after {origin}"


def drive_rows(origin: dict[str, Any], waveform: Waveform) -> Rows:
    kind = str(origin.pop("kind", "custom"))
    values = (f"{k} = {v:.4g}" if isinstance(v, float) else f"{k} = {v}" for k, v in origin.items())
    yield "Schedule", ", ".join([f"Protocol {kind}" if len(kind) == 1 else kind, *values])
    turns, kick = waveform.drive.num_turns, waveform.drive.peak_kick
    yield "Length", f"{turns:,} turns, {show(turns / waveform.revolution_frequency, 's')}"
    yield "Peak kick", f"{show(kick, 'rad')}, {abs(kick * waveform.rigidity):.3g} T·m"
    hertz = waveform.frequency(waveform.drive.schedule.knots.turns)
    span = f"{hertz.min():,.1f} to {hertz.max():,.1f} Hz, a sweep of {np.ptp(hertz):,.1f} Hz"
    yield "Frequency", span + (f", on sideband {waveform.sideband}" if waveform.sideband else "")


def html_table(rows: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align:left'
    row = f'<tr><th {left};white-space:pre">{{}}</th><td {left}">{{}}</td></tr>'
    return f"<table>{''.join(row.format(*map(escape, each)) for each in rows)}</table>"


def text_table(rows: Iterable[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<17} {text}" for label, text in rows)


def _losses(summary: dict[str, Any], where_lost: str) -> str:
    lost, model = summary["lost"], summary["model"]
    if not summary["sees_losses"]:
        beyond = f"; {lost} left its range" if lost else ""
        return f"unknown, since the {model} model sees no losses{beyond}"
    bound = f"at most {summary['lost_bound']:.2g} of the beam at 95 % confidence"
    if not lost:
        return f"0{' but at the collimator' * ('collimated_share' in summary)}; {bound}"
    undriven = summary.get("lost_undriven")
    own = f", {undriven} of them with no drive too" if undriven else ""
    return f"{lost} ({summary['lost_share']:.2g} of the beam){own}, {where_lost}; {bound}"


def show_emittance(ring: Ring, emittance: float) -> str:
    normalised = f", {show(emittance * ring.beta_gamma, 'm')} normalised" if ring.beta_gamma else ""
    return f"{show(emittance, 'm')} geometric{normalised}"
