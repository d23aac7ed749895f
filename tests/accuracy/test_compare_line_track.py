"""The fused lattice against Line.track, and slices against the thick ring."""

from dataclasses import replace

import numpy as np
import pytest
import xtrack as xt
from helpers import INPUTS, by_id, loaded_line, needs_real_rings, thin_fodo, tracked

import nlcool_xsuite as nc
from nlcool_xsuite.backend.copies import copy_line
from nlcool_xsuite.lattice import operations
from nlcool_xsuite.ring.measurement_copy import measurement_copy
from nlcool_xsuite.ring.optics import Optics
from nlcool_xsuite.ring.resonances import WorkingPoint
from nlcool_xsuite.ring.trims import Parameters, trim
from studies.rings import REAL_RINGS, ring_study

pytestmark = pytest.mark.filterwarnings("error:Line.track was used", "error:Slicing could not")


def assert_agrees(line, beam, num_turns=100, context=None):
    """To 1e-9 of each coordinate's amplitude, and with the same losses. Returns those."""
    expected = tracked(line, beam, num_turns)
    if context:
        line, beam = copy_line(line, context), beam.copy(_context=context)
    found = tracked(line, beam, num_turns, nc.track)
    for name in ("state", "at_turn", "at_element"):
        np.testing.assert_array_equal(by_id(found, name), by_id(expected, name))
    alive, worst = by_id(expected, "state") > 0, 0.0
    for name in ("x", "px", "y", "py", "zeta", "delta"):
        ours, theirs = by_id(found, name)[alive], by_id(expected, name)[alive]
        worst = max(worst, np.abs(ours - theirs).max() / np.abs(theirs).max())
    print(f"worst {worst:.1e}, {np.sum(~alive)} lost")
    assert worst < 1e-9
    np.testing.assert_allclose(by_id(found, "s"), by_id(expected, "s"), atol=1e-7)
    return [line.element_names[i] for i in by_id(expected, "at_element")[~alive]]


def detunings(line, twiss, action, turns=512):
    """dQ/dJ in x and in y, from a small orbit to one of this action, by stock tracking."""
    small, large = np.sqrt(2 * action * np.array([1e-4, 1]))
    matrix, orbit = twiss.W_matrix[0], twiss.particle_on_co
    starts = {"x_norm": [small, large, small], "y_norm": [small, small, large]}
    beam = line.build_particles(W_matrix=matrix, particle_on_co=orbit, **starts)
    line.track(beam, num_turns=turns, turn_by_turn_monitor=True)
    names = ("x", "px", "y", "py", "zeta", "pzeta")
    offsets = [getattr(line.record_last_track, n) - getattr(orbit, n)[0] for n in names]
    x, px, y, py = np.tensordot(np.linalg.inv(matrix), offsets, 1)[:4]
    modes = np.array([x - 1j * px, y - 1j * py])
    rotations = np.exp(2j * np.pi * np.array([twiss.qx, twiss.qy]))[:, None, None]
    advances = np.angle(modes[..., 1:] / modes[..., :-1] / rotations)
    in_x, in_y = np.average(advances, axis=2, weights=np.hanning(turns - 1) ** 2) / (2 * np.pi)
    actions = np.mean(np.abs(modes[[0, 1], [1, 2]]) ** 2, axis=1) / 2
    return np.array([in_x[1] - in_x[0], in_y[2] - in_y[0]]) / actions


def character(line, at, action):
    if isinstance(at, float):
        line = line.copy()
        line.insert("there", xt.Marker(), at=at, with_progress=False)
        at = "there"
    twiss = line.twiss4d()
    betas = [twiss[f"bet{plane}", at or 0] for plane in "xy"]
    slopes = detunings(line, twiss, action)
    return np.array([twiss.qx, twiss.qy]), np.array([twiss.dqx, twiss.dqy]), betas, slopes


def assert_is_kept(line, at, action):
    tunes, chromaticities, *thick = character(line, at, action)
    place = nc.make_thin(line, at)
    thin_tunes, thin_chromaticities, *thin = character(line, place, action)
    shares = np.divide(thin, thick).T - 1
    print(thin_tunes - tunes, thin_chromaticities - chromaticities, shares)
    assert thin_tunes == pytest.approx(tunes, abs=1e-5)
    assert thin_chromaticities == pytest.approx(chromaticities, abs=0.1)
    assert np.all(np.abs(shares) < [0.01, 0.03])
    return place


def bunch(line, action, size=32):
    beam = nc.Beam(
        "annulus", action, width=action, emittance_other=action / 20, momentum_spread=2e-4
    )
    return beam.particles(line, size)


@pytest.mark.filterwarnings("ignore:.*MAD-X")
@pytest.mark.parametrize(
    "name",
    ["fodo", *(pytest.param(n, marks=[needs_real_rings, pytest.mark.long]) for n in REAL_RINGS)],
)
def test_a_ring_is_sliced_within_the_bounds_and_tracked_like_line_track(name):
    study = ring_study(name, **{"set": {"vrf": 0.5}, "action": 1e-5} if name == "fodo" else {})
    line = loaded_line(study)
    place = assert_is_kept(line, study.at, study.action)
    beam = bunch(line, study.action / 2)
    dipole = nc.install(line, nc.Schedule(0, study.action**1.5, 100, action=study.action), at=place)
    twiss = line.twiss4d(chrom=False)
    gap = 1.02 * np.sqrt(study.action * dipole.drive.beta)
    orbit = twiss["x", place]
    line.insert(
        "jaw", xt.LimitRect(min_x=orbit - gap, max_x=orbit + gap), at=place, with_progress=False
    )
    assert set(assert_agrees(line, beam)) == {"jaw"}


@pytest.mark.long
@pytest.mark.parametrize("name", ["straight_rbend", "dipedge_fint"])
def test_straight_bodies_and_fringes_are_kept(name):
    line = nc.load_line(INPUTS / f"{name}.madx")
    for element in line.elements:
        if isinstance(element, xt.RBend):
            element.rbend_model = "straight-body"
    assert_is_kept(line, None, 2e-6)
    if name == "straight_rbend":
        assert line.twiss4d().qx == pytest.approx(2.41985, abs=1.5e-5)


@pytest.mark.long
def test_errors_and_nonlinear_edges_are_kept():
    line = nc.load_line("fodo")
    line.configure_bend_model(edge="full")
    line["qf.2"].shift_x, line["qd.3"].rot_s_rad, line["qd.5"].rot_x_rad = 3e-4, 2e-3, 1e-4
    line["mb.2a"].rot_s_rad_no_frame, line["qf.7"].shift_s = 2e-4, 1e-3
    assert_is_kept(line, 30.1, 5e-6)


def test_what_slicing_cannot_keep_is_named(monkeypatch):
    monkeypatch.setattr("nlcool_xsuite.ring.trims._ROUNDS", 1)
    with pytest.warns(
        UserWarning, match=r"could not keep.*Q′x \(off by -1\.\d, against a bound of 0.1"
    ):
        nc.make_thin(nc.load_line("fodo"))


def odd_line():
    line = thin_fodo(vrf=0.5)
    pose = {"shift_x": 2e-4, "shift_y": -1e-4, "rot_s_rad": 0.3}
    octagon = 0.0168 * np.exp(2j * np.pi * np.arange(8) / 8)
    extras = {
        "high": xt.Multipole(knl=[1e-5, 1e-3, 0.1, 5, 1e3, 1e5, 1e7], ksl=[0, 1e-3, 0.1], **pose),
        "relative": xt.Multipole(knl=[0, 1e-3], knl_rel=[0, 0, 20], ksl_rel=[0, 0.1], main_order=1),
        "tilted": xt.Multipole(knl=[1e-3, 2e-3], hxl=1e-3, length=0.1, **pose),
        "edge": xt.DipoleEdge(k=0.01, e1=0.1, hgap=0.02, fint=0.5, **pose),
        "kicker": xt.Multipole(knl=[1e-5], length=0.05, isthick=True),
        "solenoid": xt.UniformSolenoid(ks=0.05, length=0.1),
        "exact": xt.DriftExact(length=0.02),
        "rf": xt.Cavity(voltage=1e4, frequency=9.1e6, length=0.03),
        "rect": xt.LimitRect(min_x=-0.0175, max_x=0.02, min_y=-0.02, max_y=0.02, **pose),
        "ellipse": xt.LimitEllipse(a=0.018, b=0.008),
        "both": xt.LimitRectEllipse(max_x=0.0175, max_y=0.0085, a=0.02, b=0.0075),
        "track": xt.LimitRacetrack(
            min_x=-0.017, max_x=0.017, min_y=-0.007, max_y=0.007, a=0.004, b=0.003
        ),
        "polygon": xt.LimitPolygon(x_vertices=octagon.real, y_vertices=octagon.imag / 2),
    }
    for name, element in extras.items():
        line.append(name, element)
    return line


def test_every_kind_of_element_and_aperture_agrees_on_every_context(context):
    size, random = 200, np.random.default_rng(1)
    x, y, zeta = random.normal(size=(3, size)) * [[0.009], [0.003], [0.3]]
    x[:3] = 0.9, -1.2, 0.5
    beam = xt.Particles(p0c=1e9, x=x, y=y, zeta=zeta, px=random.normal(size=size) * 3e-4)
    places = set(assert_agrees(odd_line(), beam, context=context))
    assert places > {"rect", "ellipse", "both", "track", "polygon"}


def test_xsuites_own_slices_are_fused():
    line = nc.load_line("fodo", knobs={"vrf": 0.5})
    line.slice_thick_elements([xt.Strategy(xt.Teapot(3))], with_progress=False)
    assert not assert_agrees(line, bunch(line, 1e-5))


def test_threads_chunks_and_lost_neighbours_change_no_bit():
    line = odd_line()
    beam = xt.Particles(p0c=1e9, x=np.linspace(0, 0.02, 150), y=2e-3, zeta=0.2)
    whole, pieces = tracked(line, beam, 400, nc.track, threads=1), beam.copy()
    for threads, turns in ((3, 1), (2, 249), (5, 150)):
        nc.track(line, pieces, turns, threads=threads)
    alone = tracked(line, beam.filter(beam.particle_id < 40), 400, nc.track)
    for name in ("x", "py", "zeta", "delta", "at_turn"):
        np.testing.assert_array_equal(by_id(pieces, name), by_id(whole, name))
        np.testing.assert_array_equal(by_id(alone, name), by_id(whole, name)[:40])


def test_a_mismatch_or_a_lacking_element_falls_back_and_says_why(monkeypatch):
    beam = xt.Particles(p0c=1e9, x=1e-3)
    with pytest.warns(UserWarning, match="lacks the thick Quadrupole .'qf.1'"):
        nc.track(nc.load_line("fodo"), beam.copy())
    monkeypatch.setitem(operations._TRANSLATORS, xt.DipoleEdge, lambda edge: [])
    line = thin_fodo()
    with pytest.warns(UserWarning, match="differ from Line.track's"):
        found = tracked(line, beam, 9, nc.track)
    assert found.x == tracked(line, beam, 9).x


def test_what_ends_the_tori_is_named(monkeypatch):
    with pytest.raises(nc.CoolingError, match="particles are lost at the action"):
        nc.characterize(nc.one_turn_map(), 3.0)
    islands = nc.characterize(nc.one_turn_map(tune=0.2545, k3=0, k4=-1), 0.04).tori
    assert "bounded, but is held by the resonance 4Qx = 1" in islands.gap
    monkeypatch.setattr("nlcool_xsuite.ring.action_scan._IRREGULAR", 0.0)
    with pytest.raises(nc.CoolingError, match="near no resonance, but our fit of its torus failed"):
        nc.characterize(nc.one_turn_map(), 0.01)


def test_a_coupling_resonance_is_named():
    name, distance = WorkingPoint((62.31, 60.32), "x").nearest(0.3161, 0.316)
    assert (name, distance < 1e-4) == ("Qx − Qy = 2", True)


def test_a_narrow_resonance_does_not_end_the_tori():
    ring = nc.characterize(nc.one_turn_map(tune=0.401), 0.05)
    assert ring.tune + ring.tune_shift < 0.4
    assert ring.tori.reach == pytest.approx(2.5 * 0.05, rel=0.05)


def test_a_cross_detuning_that_cannot_be_measured_is_not_trimmed():
    copied = measurement_copy(thin_fodo(), static=True)
    wanted = Parameters.of(Optics(copied, chromatic=True), 0, 1e-5)
    copied.append("trim", xt.Multipole(knl=[0, 0, 0, 0]))
    trim(copied, ["trim"], 0, replace(wanted, detunings=wanted.detunings * [1, 1, np.nan]))
    assert not any(copied["trim"].knl)
