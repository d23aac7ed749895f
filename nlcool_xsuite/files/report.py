"""report.html: one page that holds all its figures, and needs no network and no script."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plots
from ..plots.axes import as_png
from ..ring.instruments import DIPOLE
from ..simulation.report import asked_of, html_table
from ..simulation.result import Result

_PAGE = Path(__file__).with_name("report.html")
_NUMBERS = {
    **{f"q{plane}": (f"Q{plane}", ".4f") for plane in "xy"},
    **{f"dq{plane}": (f"Q′{plane}", ".2f") for plane in "xy"},
    **{f"ddq{plane}": (f"Q″{plane}", ",.0f") for plane in "xy"},
    **{f"det_{planes}": (f"det_{planes} [1/m]", ",.5g") for planes in ("xx", "xy", "yy")},
    "qs": ("Qs", ".3g"),
}
_UNSAID = ("out", "overwrite", "threads", "title", "strict")


def write_report(result: Result, path: Path, versions: dict[str, str]) -> None:
    (_, verdict), *rows = result.rows()
    reason = verdict.partition(": ")[2]
    texts = {
        "title": result.details.get("title") or f"{result.goal.job} with a swept AC dipole",
        "verdict": result.verdict,
        "reason": reason[:1].upper() + reason[1:],
        "versions": ", ".join(f"{name} {number}" for name, number in versions.items()),
    }
    sections = "\n".join(f"<h2>{heading}</h2>\n{body}" for heading, body in _sections(result))
    page = Template(_PAGE.read_text(encoding="utf-8")).substitute(
        {key: escape(text) for key, text in texts.items()}, rows=html_table(rows), sections=sections
    )
    path.write_text(page, encoding="utf-8")


def _sections(result: Result) -> Iterator[tuple[str, str]]:
    details, end = result.details, result.schedule.num_turns
    if shot := details.get("shot"):
        caption = "The phase is against the drive's, and before the pulse against the kick's tune."
        drawn = (plots.shot_figure(result, n + 1) for n in range(len(shot["records"])))
        figures = "".join(_embedded(each, caption) for each in drawn)
        yield (
            "What the last shot showed",
            f'{html_table(shot["findings"])}<div class="wide">{figures}</div>',
        )
    remarks = [
        *result.summary().get("warnings", ()),
        *details.get("design", {}).get("messages", ()),
    ]
    remarks += [details["model_gap"]] if "model_gap" in details else []
    if remarks := list(dict.fromkeys(remarks + details.get("notes", []))):
        yield "Remarks", f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in remarks)}</ul>"
    if machine := details.get("machine"):
        caption = "The resonances m·Qx + n·Qy = p are marked (m, n), and skew ones are dashed."
        shown = [_panel(partial(plots.tune_diagram, result), caption)]
        if details.get("tried"):
            shown.append(
                _embedded(plots.settings_figure(result), "Quick designs at other settings.")
            )
        yield "The machine", _before_and_after(machine) + _grid(shown)
    drive = [_panel(partial(plots.waveform, result), "The dipole's amplitude and frequency.")]
    if details.get("trade", ())[1:]:
        drive.append(_embedded(plots.trade_figure(result), "The best pulse of each length."))
    if details.get("by_delay"):
        drive.append(_embedded(plots.delay_figure(result), "What another delay would allow."))
    yield "Waveform", _grid(drive)
    captions = {
        plots.centroid: f"The pickup at {details.get('pickup_at', DIPOLE)}.",
        plots.profile: f"The profile at {details.get('profile_at', DIPOLE)}, over many turns.",
    }
    yield "What the instruments should show", _panels(result, captions)
    if captions := {getattr(plots, name): text for name, text in result.goal.panels.items()}:
        yield result.goal.job, _panels(result, captions)
    moments = {0: "Before, coloured by angle.", end: "After."}
    if delay := result.ring.delay:
        moments = {
            -delay: "Just after the kick.",
            0: "The spiral, as the pulse starts.",
            end: "After.",
        }
    snapshots = [_panel(partial(plots.snapshot, result, at), text) for at, text in moments.items()]
    yield "Phase space", _grid(snapshots)
    curves = [
        _panel(partial(_tolerance, result, name), "", height=2.8)
        for name in details.get("tolerance", ())
    ]
    yield "Tolerances", _grid(curves) if curves else "<p>Give --tolerance to have them here.</p>"
    if inputs := details.get("given"):
        yield "Inputs", html_table((k, _plain(x)) for k, x in inputs.items() if k not in _UNSAID)


def _before_and_after(machine: dict[str, Any]) -> str:
    """Where no knob was turned, there is only the ring as it is."""
    knobs, after = machine.get("knobs"), machine["after"]
    before = machine.get("before") or {}

    def cell(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    rows = [["", "before", "after", "magnets"]]
    rows += [
        [k["name"], cell(k["before"], ".10g"), cell(k["after"], ".10g"), asked_of(k)]
        for k in knobs or ()
    ]
    rows += [
        [label, cell(before.get(key), form), cell(after[key], form), ""]
        for key, (label, form) in _NUMBERS.items()
        if key in after
    ]
    rows = rows if knobs else [[label, value] for label, _, value, _ in rows[1:]]
    lines = (
        "".join(
            f"<th>{escape(x)}</th>" if x and not (i and row[0]) else f"<td>{escape(x)}</td>"
            for i, x in enumerate(row)
        )
        for row in rows
    )
    return f'<table class="machine">{"".join(f"<tr>{each}</tr>" for each in lines)}</table>'


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_plain(each)}" for key, each in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value))
    return f"{value:.9g}" if isinstance(value, float) else str(value)


def _tolerance(result: Result, name: str, ax: Axes) -> None:
    error, figure, lost = result.details["tolerance"][name].values()
    band, held = (result.details.get(f"tolerance_{x}", {}).get(name) for x in ("bands", "limits"))
    plots.tolerance(name, error, figure, lost, ax, band, held).set_ylabel(result.goal.figure_label)


def _panels(result: Result, captions: dict[Any, str]) -> str:
    return _grid([_panel(partial(draw, result), text) for draw, text in captions.items()])


def _panel(draw: Callable[[Axes], object], caption: str, height: float = 4.0) -> str:
    figure = Figure(figsize=(5.2, height), dpi=110, layout="constrained")
    draw(figure.subplots())
    return _embedded(figure, caption)


def _embedded(figure: Figure, caption: str) -> str:
    data, text = base64.b64encode(as_png(figure)).decode(), escape(caption)
    alt = text or escape(figure.axes[0].get_xlabel())
    return (
        f'<figure><img alt="{alt}" '
        f'src="data:image/png;base64,{data}"><figcaption>{text}</figcaption></figure>'
    )


def _grid(figures: list[str]) -> str:
    return f'<div class="figures">{"".join(figures)}</div>'
