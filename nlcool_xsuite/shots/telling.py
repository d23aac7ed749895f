"""A shot's `Account` in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.units import show
from ..beams.kinds import Beam
from ..simulation.report import Rows, show_emittance
from .account import CAUSES, INTERVAL, Account
from .explaining import REFUSED
from .observations import Fit
from .profiles import STAGES

_LABELS = {"chromatic_spread": "Q′σδ", "damping_time": "damping time"}
_SUMS = "tune", "phase", "chromatic_spread"
"""Those that differ by an amount, and not by a share."""
_HALF = "A second kick of half the size"
_TIED = 0.9


def findings(account: Account) -> Rows:
    goal, (planned, real) = account.simulation.goal.figure_name, account.figures
    for take in account.fit.observed.takes:
        signal, start = take.signal, account.start(take)
        pulse = "no pulse" if start is None else f"the pulse from turn {start:,}"
        yield "Record", f"{signal.source} {signal.description}. It holds {pulse}."
        yield from (("  note", each) for each in signal.notes)
    did = "reached" if account.fit.is_driven else "would reach"
    yield (
        "The shot",
        f"{did} a {goal} of {real:.3f} in the fitted model, and the plan {planned:.3f}",
    )
    yield "  misfit", f"{account.fit.misfit:.0%} of the signal, beyond its noise"
    told = account.told - ({"kick"} if account.fit.observed.subject.watcher.is_test_kick else set())
    for name in sorted(CAUSES.keys() & told, key=lambda x: (-account.shares.get(x, 0), x)):
        cost = (
            f"; it adds {share:+.3f} to the {goal}" if (share := account.shares.get(name)) else ""
        )
        yield f"  {_LABELS.get(name, name)}", _difference(name, account.fitted[name]) + cost
    for each in account.profiles:
        monitor, size = account.fit.observed.monitor.name, each["emittance"]
        yield "Profile", f"{each['source']} is from {STAGES[each['stage']]}, at {monitor}"
        measured = (
            f"{show_emittance(account.simulation.ring, size)}, ± {each['error'] / abs(size):.0%}"
        )
        yield "  emittance", f"{measured}; the plan has {show(each['planned'], 'm')}"
        if "ratio" in each:
            yield "  ratio", f"{each['ratio']:.3f}; the plan has {each['planned_ratio']:.3f}"
    for text in _open(account) if account.is_settled else _unsettled(account):
        yield "Left open", text


def _difference(name: str, fitted: dict[str, Any]) -> str:
    value, error, planned, unit = (fitted[key] for key in ("value", "error", "planned", "unit"))
    digits, change = int(np.clip(1 - np.floor(np.log10(error or 1e-9)), 0, 9)), value - planned
    text = f"{value:,.{digits}f} ± {error:,.{digits}f} {unit}".removesuffix(" 1")
    if name in ("kick", "emittance"):
        text = f"{show(value, unit)} ± {error / value:.1%}"
    if not np.isfinite(planned):
        return f"{text}, where the plan has no damper"
    if abs(change) < INTERVAL * error:
        return f"{text}, as planned within its error"
    if name in _SUMS:
        return f"{text}, {abs(change):.2g} {'more' if change > 0 else 'less'} than planned"
    if (factor := value / planned) < 0:
        return f"{text}, of the other sign than planned"
    return f"{text}, {abs(factor - 1):.0%} {'more' if factor > 1 else 'less'} than planned"


def _unsettled(account: Account) -> Iterator[str]:
    if account.decays and not account.rivals:
        yield (
            "The signal is too weak to tell the detuning, so only the tune is corrected. Record a "
            "kick of 2 σ or more on another cycle, and give both records."
        )
        return
    if account.decays:
        causes = "; or ".join(_cause(account, *each) for each in account.rivals.items())
        yield (
            f"The record cannot tell apart the causes of its decay: {causes}. {_HALF} would settle "
            "it, since only a detuning's decay and tune depend on the kick."
        )
    else:
        yield (
            "The signal hardly decays, so it tells the tune and no detuning. A longer record, or a "
            "larger kick, would settle that."
        )
    yield (
        "So the tune above is the kicked beam's, and its error spans the ring's own. Only that is "
        "corrected: the detuning, the kick, the emittance and the dipole are taken as planned."
    )


def _cause(account: Account, cause: str, fit: Fit) -> str:
    found = account.quantities(fit.variation)
    sizes = [f"{found['detuning']:,.0f} per metre of detuning"]
    sizes += [f"Q′σδ = {found['chromatic_spread']:.2g}"] * ("chromaticity" in fit.belief.names)
    sizes += [f"{found['damping_time']:,.0f} turns of damping time"] * bool(fit.variation.damping)
    return f"{cause} ({', '.join(sizes)})" if fit.roughness < REFUSED else cause


def _open(account: Account) -> Iterator[str]:
    fit, told, watcher = account.fit, account.told, account.fit.observed.subject.watcher
    if not (fit.is_driven or watcher.spread):
        yield "The plan's beam has no momentum_spread, so no chromatic spread was tried."
    if "emittance" in told and watcher.has_kick and abs(_correlation(fit)) > _TIED:
        remedy = "A profile from before the kick" if fit.is_driven else f"{_HALF}, or the pulse,"
        yield (
            "A larger detuning and a smaller emittance look alike, so their errors go together. "
            f"{remedy} would part them."
        )
    if not isinstance(account.simulation.beam, Beam):
        yield (
            "Your own particles are taken to be the real beam, and the errors above leave out how "
            "far they are not. For a beam that is fitted too, plan with a kick and an emittance."
        )
    elif not account.is_calibrated:
        yield (
            "No pickup's scale is known, so the beam's amplitude is taken to be the plan's. The "
            "detuning, the emittance and the gain share that doubt, and the next pulse does not. "
            "A stated unit and place (pickup_at), or a profile, would settle it."
        )
    if fit.variation.damping and watcher.ring.delay is None:
        yield (
            "The damper acts from the kick on, and so leaves another beam than the plan's. Switch "
            "it off until the pulse, or design with a delay and the damping_time."
        )
    if account.is_far and not watcher.is_test_kick:
        yield "This kick is far from the plan's and is taken for a test, so the plan's is kept."
    if not fit.is_driven:
        yield "The dipole's gain and phase are taken as planned. A record of the pulse tells them."
    elif "phase" not in told:
        yield "The drive's phase is not told, and does not matter to a pulse that is not locked."


def _correlation(fit: Fit) -> float:
    """Of the tune shift and the beam's relative width, which no pickup's scale changes."""
    shots = [fit.variation, *map(fit.at, fit.belief.around())]
    sizes = [
        (abs(v.detuning) * (v.kick or 1) ** 2, v.emittance / (v.kick or 1) ** 2) for v in shots
    ]
    shifts, widths = np.log(np.divide(sizes[1:], sizes[0])).T
    return float(shifts @ widths / (np.linalg.norm(shifts) * np.linalg.norm(widths)))
