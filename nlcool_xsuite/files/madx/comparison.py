"""Every converted ring is held against what MAD-X itself makes of it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ...backend import lines
from ...backend.copies import copy_line
from ...base.exceptions import FileError
from ...base.progress import stage
from ...ring import likeness
from .conversion import Conversion


class _Gap(NamedTuple):
    text: str
    size: float
    noticeable: float
    intolerable: float

    @property
    def excess(self) -> float:
        return float(np.nan_to_num(self.size / (self.noticeable or 1e-9), nan=1e9))


@stage("Comparing the line with MAD-X")
def compare(conversion: Conversion, theirs: dict[str, Any], where: str) -> None:
    """Warn of a small difference, and refuse a large one. `theirs` is the job's answer.

    MAD-X has the bends' edges to second order. The line gets those only if that tells.
    """
    if "optics" not in theirs:
        return
    line = conversion.line
    with _as_madx_sees_it(conversion):
        if not (found := _noticeable(line, conversion.boundaries, theirs)):
            return
        twin = copy_line(line)
    twin.configure_bend_model(edge="full")
    left = _noticeable(twin, conversion.boundaries, theirs)
    if sum(gap.excess for gap in left) < 0.9 * sum(gap.excess for gap in found):
        line.configure_bend_model(edge="full")
        found = left
    if not found:
        return
    said = f"{where} has " + ", and ".join(gap.text for gap in found)
    said += "".join(f". At {name!r}, {quirk}" for quirk, name in conversion.quirks.items())
    if any(not gap.size <= gap.intolerable for gap in found):
        otherwise = "or " if conversion.quirks else ""
        raise FileError(f"{said}; {otherwise}build the line yourself, and save it with to_json")
    warnings.warn(f"{said}. The drive is made for Xsuite's ring", stacklevel=2)


def _noticeable(line: xt.Line, places: list[int], theirs: dict[str, Any]) -> list[_Gap]:
    return [gap for gap in _gaps(line, places, theirs) if not gap.size <= gap.noticeable]


@contextmanager
def _as_madx_sees_it(conversion: Conversion) -> Iterator[None]:
    """Without what MAD-X does not use. Nobody else has the line yet, which spares a copy."""
    line = conversion.line

    def add(sign: int) -> None:
        for name, field, index, share in conversion.unseen:
            element = line.element_dict[name]
            if index is None:
                setattr(element, field, getattr(element, field) + sign * share)
            else:
                getattr(element, field)[index] += sign * share

    add(-1)
    try:
        yield
    finally:
        add(1)
        line.discard_tracker()


def _gaps(line: xt.Line, places: list[int], theirs: dict[str, Any]) -> list[_Gap]:
    way = int(theirs["ring"]["beam"]["bv"])
    try:
        with xo.settings.override(print_mode="suppress"), likeness.rf_off(line):
            with lines.flag_raised(line, "XS_FLAG_IGNORE_LOCAL_APERTURE"):
                twiss = line.twiss4d(strengths=False)
            gaps = [*_tunes(twiss, theirs), *_survivors(line, theirs)]
    except Exception:  # xtrack reports unstable optics in many ways.
        return [_Gap("stable optics in MAD-X, and none in Xsuite", 1, 0, np.inf)]
    if places:
        orbit = np.array([way * twiss.x[places], twiss.y[places]])
        peak, miss = np.abs(theirs["orbit"]).max(), np.abs(orbit - theirs["orbit"]).max()
        text = f"a closed orbit that is up to {miss * 1e3:.2g} mm from MAD-X's"
        gaps.append(_Gap(text, miss, 2e-6 + 0.02 * peak, 2e-5 + 0.2 * peak))
    if places and abs((twiss.qx - twiss.qy + 0.5) % 1 - 0.5) > 1e-5:  # Or any mixture is a mode.
        beating = np.abs(likeness.envelopes(twiss)[:, places] / theirs["beta"] - 1).max()
        gaps.append(_Gap(f"a β that is up to {beating:.1%} from MAD-X's", beating, 0.01, 0.2))
    if "matrix" in theirs:
        with lines.flag_raised(line, "XS_FLAG_IGNORE_LOCAL_APERTURE"):
            matrix = likeness.one_turn_matrix(line, twiss.particle_on_co)
        ours, other = map(likeness.synchrotron_tune, (matrix, np.array(theirs["matrix"])))
        text = f"the synchrotron tune {ours:.4g} in Xsuite and {other:.4g} in MAD-X"
        gaps.append(_Gap(text, abs(ours - other), 1e-5 + 0.02 * abs(other), np.inf))
    return gaps


def _tunes(twiss: xt.TwissTable, answer: dict[str, Any]) -> Iterator[_Gap]:
    ours, theirs = np.array([twiss.qx, twiss.qy]), answer["optics"]
    miss, modes = min(  # Coupled modes may come in either order.
        (np.abs((ours - [theirs[f"q{mode}"] for mode in modes] + 0.5) % 1 - 0.5).max(), modes)
        for modes in ("12", "21")
    )
    text = (
        f"the tunes {ours[0]:.5f} and {ours[1]:.5f} in Xsuite, and {theirs['q1']:.5f} and "
        f"{theirs['q2']:.5f} in MAD-X"
    )
    yield _Gap(text, miss, 1e-4, 0.02)
    if abs((ours[0] - ours[1] + 0.5) % 1 - 0.5) > 1e-4:  # Or any mixture is a mode.
        own = np.array([twiss.dqx, twiss.dqy])
        other = answer["ring"]["beam"]["beta"] * np.array([theirs[f"dq{x}"] for x in modes])
        text = (
            f"the chromaticities {own[0]:.3f} and {own[1]:.3f} in Xsuite, and {other[0]:.3f} and "
            f"{other[1]:.3f} in MAD-X (its dq times β)"
        )
        yield _Gap(text, np.abs(own - other).max(), 0.05, np.inf)


def _survivors(line: xt.Line, theirs: dict[str, Any]) -> Iterator[_Gap]:
    """If MAD-X could track the ring. A probe at the very edge may differ."""
    if "probes" in theirs:
        ours = likeness.survivors(line, np.array(theirs["probes"]))
        miss = np.abs(ours - theirs["survivors"])
        text = f"{miss.sum()} particles of a probe beam that survive only in Xsuite or in MAD-X"
        yield _Gap(text, miss.max(), 1, np.inf)
