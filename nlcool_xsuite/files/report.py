"""report.html: one page that holds all its figures, and needs no network and no script."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from io import BytesIO
from pathlib import Path
from string import Template
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plots
from ..simulation.report import html_table
from ..simulation.result import Result

_PAGE = Path(__file__).with_name("report.html")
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
    remarks = [*details.get("warnings", ()), *details.get("design", {}).get("messages", ())]
    remarks += [details["model_gap"]] if "model_gap" in details else []
    if remarks := list(dict.fromkeys(remarks + details.get("notes", []))):
        yield "Remarks", f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in remarks)}</ul>"
    drive = [_panel(partial(plots.waveform, result), "The dipole's amplitude and frequency.")]
    if details.get("trade", ())[1:]:
        drive.append(_embedded(plots.trade_figure(result), "The best pulse of each length."))
    if details.get("tried"):
        drive.append(_embedded(plots.settings_figure(result), "Quick designs at other settings."))
    yield "Waveform", _grid(drive)
    shown = {
        plots.centroid: "A pick-up at the dipole: the beam oscillates at the drive's frequency.",
        plots.profile: "A profile monitor there, over many turns.",
    }
    yield "What the instruments should show", _panels(result, shown)
    if shown := {getattr(plots, name): text for name, text in result.goal.panels.items()}:
        yield result.goal.job, _panels(result, shown)
    moments = {0: "Before, coloured by angle.", end: "After."}
    snapshots = [_panel(partial(plots.snapshot, result, at), text) for at, text in moments.items()]
    yield "Phase space", _grid(snapshots)
    curves = [
        _panel(partial(_tolerance, result, name), "", height=2.8)
        for name in details.get("tolerance", ())
    ]
    yield "Tolerances", _grid(curves) if curves else "<p>Give --tolerance to have them here.</p>"
    if inputs := details.get("given"):
        yield "Inputs", html_table((k, _plain(x)) for k, x in inputs.items() if k not in _UNSAID)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_plain(each)}" for key, each in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value))
    return f"{value:.9g}" if isinstance(value, float) else str(value)


def _tolerance(result: Result, name: str, ax: Axes) -> None:
    error, figure, lost = result.details["tolerance"][name].values()
    band = result.details.get("tolerance_bands", {}).get(name)
    plots.tolerance(name, error, figure, lost, ax, band).set_ylabel(result.goal.figure_label)


def _panels(result: Result, captions: dict[Any, str]) -> str:
    return _grid([_panel(partial(draw, result), text) for draw, text in captions.items()])


def _panel(draw: Callable[[Axes], object], caption: str, height: float = 4.0) -> str:
    figure = Figure(figsize=(5.2, height), dpi=110, layout="constrained")
    draw(figure.subplots())
    return _embedded(figure, caption)


def _embedded(figure: Figure, caption: str) -> str:
    figure.savefig(image := BytesIO(), format="png")
    data, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
    alt = text or escape(figure.axes[0].get_xlabel())
    return (
        f'<figure><img alt="{alt}" '
        f'src="data:image/png;base64,{data}"><figcaption>{text}</figcaption></figure>'
    )


def _grid(figures: list[str]) -> str:
    return f'<div class="figures">{"".join(figures)}</div>'
