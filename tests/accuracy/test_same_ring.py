"""A ring stays the same from MAD-X to thick, thin and fused. The right values are MAD-X's."""

import re
import warnings

import numpy as np
import pytest
import xtrack as xt
from helpers import INPUTS, by_id, loaded_line, tracked

import nlcool_xsuite as nc
from nlcool_xsuite.files.madx import running
from studies import madx_agreement

pytestmark = pytest.mark.filterwarnings(
    "error:Line.track was used",
    "error:Slicing",
    "error:(?!.*bv = −1 MAD-X reverses).*The drive is made for Xsuite's ring",
)
PLAIN = 1.14529, 1.64550


def tunes(line):
    twiss = line.twiss4d()
    return twiss.qx, twiss.qy


@pytest.fixture
def job(tmp_path):
    def write(text):
        (path := tmp_path / "job.madx").write_text(text)
        return path

    return write


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("plain", {}, PLAIN),
        ("pattern", {}, (1.17412,)),
        ("reversed", {"p0c": 1e9}, PLAIN),
        ("rigidity", {"p0c": 1.05e9}, (1.07512, 1.66154)),
        ("plain", {"knobs": {"lq": 0.38}}, (1.07266, 1.66265)),
        ("one_line", {}, (1.14529, 1.64534)),
        ("reversed_thin", {}, (1.14600, 1.64548)),
        ("reversed_errors", {}, (1.15576, 1.65019)),
        ("thin_solenoid", {}, (1.14857, 1.64644)),
    ],
)
def test_a_file_has_madxs_tunes_thick_and_thin(name, options, expected):
    line = nc.load_line(INPUTS / f"{name}.madx", **options)
    assert tunes(line)[: len(expected)] == pytest.approx(expected, abs=1e-5)
    nc.make_thin(line)
    assert tunes(line)[: len(expected)] == pytest.approx(expected, abs=2e-5)


def test_the_chromaticity_of_a_reversed_beam_is_madxs_own_fault():
    """One way round MAD-X has 0.661, and with linear edges it would be 0.494."""
    with pytest.warns(UserWarning, match="0.326 and -0.050 in MAD-X.*bv = −1 MAD-X reverses"):
        nc.load_line(INPUTS / "reversed.madx", p0c=1e9)


def test_an_ac_dipole_is_left_out_with_a_note():
    with pytest.warns(UserWarning, match="AC dipole .* is left out"):
        assert tunes(nc.load_line(INPUTS / "ac_dipole.madx")) == pytest.approx(PLAIN, abs=1e-5)


@pytest.mark.parametrize("run_madx", [False, True])
def test_a_macro_may_give_the_beam(run_madx):
    particle = nc.load_line(INPUTS / "macro_beam.madx", run_madx=run_madx).particle_ref
    assert (particle.q0, particle.mass0, particle.p0c[0]) == pytest.approx((1, 938.272e6, 1e9))


@pytest.mark.parametrize("use", ["", "use, sequence=ring;"])
def test_an_ions_voltage_is_madxs_over_its_charge(job, use):
    files = [INPUTS / "cells.madx", job(f"beam, particle=proton, pc=1; {use}")]
    line = nc.load_line(files, particle="Pb54+", p0c=54e9, knobs={"v1": 0.1})
    assert line["c1"].voltage == pytest.approx(0.1e6 / 54)


@pytest.mark.parametrize("track", [xt.Line.track, nc.track])
def test_a_moved_jaw_takes_other_particles(track):
    beam = xt.Particles(p0c=1e9, x=np.array([-12, -8, -2, 2, 8, 12]) * 1e-3)
    after = tracked(nc.load_line(INPUTS / "moved_jaw.madx"), beam, 1, track)
    assert list(by_id(after, "state")) == [0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("name", "plane", "peak"), [("moved_bend", "x", 2.01e-3), ("rolled_thin_bend", "y", 4.13e-3)]
)
def test_a_displaced_bend_gives_its_orbit(name, plane, peak):
    line = nc.load_line(INPUTS / f"{name}.madx")
    assert np.abs(line.twiss4d()[plane]).max() == pytest.approx(peak, abs=1e-5)
    nc.make_thin(line)
    # The thin line has other places at which to look.
    assert np.abs(line.twiss4d()[plane]).max() == pytest.approx(peak, rel=0.02)


def test_an_empty_quadrupole_is_fused():
    line = nc.load_line(INPUTS / "empty_quadrupole.madx")
    nc.make_thin(line)
    result = nc.Simulation(line, nc.Beam(action=1e-5)).run(nc.ProtocolC(1e-5, t1=50))
    assert result.details["tracker"] == "fused lattice"


DISPLACED = {
    "bend": lambda **pose: xt.Bend(length=1, angle=0.2, k1=0.02, edge_entry_angle=0.1, **pose),
    "rolled bend": lambda **pose: xt.Bend(length=1, angle=0.02, rot_s_rad=0.7, **pose),
    "rbend": lambda **pose: xt.RBend(length_straight=1, angle=0.2, **pose),
    "quadrupole": lambda **pose: xt.Quadrupole(length=1, k1=0.03, **pose),
    "lens": lambda **pose: xt.Multipole(knl=[0, 0.03], **pose),
    "solenoid": lambda **pose: xt.UniformSolenoid(length=1, ks=0.1, **pose),
    "cavity": lambda **pose: xt.Cavity(length=1, voltage=1e3, harmonic=2, **pose),
}
POSE = {"shift_x": 1e-3, "shift_y": -7e-4, "shift_s": 2e-3, "rot_shift_anchor": 0.3}
POSE |= {"rot_x_rad": 1e-3, "rot_y_rad": -6e-4, "rot_s_rad_no_frame": 8e-4}


def cell(*first):
    lenses = xt.Multipole(knl=[0, 0.28]), xt.Multipole(knl=[0, -0.25])
    line = xt.Line([*first, lenses[0], xt.Drift(length=5), lenses[1], xt.Drift(length=5)])
    line.particle_ref = xt.Particles(p0c=1e9)
    return line


def ring_with(*extra):
    line = loaded_line(nc.Study.of({"lattice": str(INPUTS / "plain.madx")}))
    for number, element in enumerate(extra):
        line.append(f"extra{number}", element)
    return line


def assert_slicing_keeps_the_orbit(line):
    def orbit():
        twiss = line.twiss4d()
        return np.array([twiss.x[0], 5 * twiss.px[0], twiss.y[0], 5 * twiss.py[0]])

    thick = orbit()
    nc.make_thin(line)
    assert orbit() == pytest.approx(thick, abs=0.01 * np.abs(thick).max() + 1e-6)
    nc.track(line, line.build_particles(x=1e-3))


@pytest.mark.long
@pytest.mark.parametrize("kind", DISPLACED)
def test_slicing_keeps_the_orbit_of_what_is_displaced_in_every_way(kind):
    assert_slicing_keeps_the_orbit(ring_with(DISPLACED[kind](**POSE)))


@pytest.mark.parametrize("mode", ["thick", "thin"])
def test_slicing_keeps_the_orbit_of_xtracks_own_slices(mode):
    pose = POSE if mode == "thick" else {key: POSE[key] for key in ("shift_x", "shift_s")}
    line = ring_with(DISPLACED["bend"](**pose))
    strategies = [xt.Strategy(None), xt.Strategy(xt.Uniform(3, mode), name="extra0")]
    line.slice_thick_elements(strategies)
    assert_slicing_keeps_the_orbit(line)


def test_slicing_keeps_changes_of_frame_and_the_nonlinear_edge():
    frames = xt.Translation(shift_x=1e-3), xt.Rotation(rot_x_rad=2e-4, rot_y_rad=1e-4)
    edge = xt.DipoleEdge(k=0.02, e1=0.1, model="full")
    assert_slicing_keeps_the_orbit(ring_with(*frames, edge))


def test_slicing_names_what_it_cannot_keep():
    steep = xt.Rotation(rot_y_rad=0.3), xt.Drift(length=0.01), xt.Rotation(rot_y_rad=-0.3)
    with pytest.warns(UserWarning, match="Slicing could not keep .*the orbit"):
        nc.make_thin(ring_with(*steep))
    with pytest.warns(UserWarning, match="Slicing leaves the Elens"):
        nc.make_thin(cell(xt.Elens(inner_radius=0.01, outer_radius=0.02, voltage=1e3)))


def test_the_kernel_is_checked_about_an_orbit_that_jaws_hem_in():
    cavity = xt.Cavity(voltage=1e5, harmonic=1, lag_taper=10)
    line = cell(xt.LimitRect(), xt.Multipole(knl=[-1.5e-3]), cavity)
    orbit = line.twiss4d(chrom=False).particle_on_co
    line["e0"].min_x, line["e0"].max_x = orbit.x[0] - 3e-3, orbit.x[0] + 3e-3
    beam = xt.Particles(p0c=1e9, x=orbit.x[0] + 1e-3, px=orbit.px[0])
    ours, theirs = (tracked(line, beam, 100, track) for track in (nc.track, xt.Line.track))
    assert (ours.state[0], ours.delta[0]) == pytest.approx((1, theirs.delta[0]), rel=1e-6)


def test_a_lowered_order_switches_the_rest_off():
    magnet = xt.Multipole(knl=[0] * 9 + [1e15])
    magnet.order = 3
    assert tracked(cell(magnet), xt.Particles(p0c=1e9, x=0.02), 1000, nc.track).state[0] == 1


def test_the_check_reaches_the_beams_amplitude_and_needs_survivors(monkeypatch):
    """With a translation that is wrong only far out."""
    from nlcool_xsuite.lattice import operations

    strengths_of = operations.strengths_of
    monkeypatch.setattr(operations, "strengths_of", lambda magnet: strengths_of(magnet)[:9])
    line = cell(xt.Multipole(knl=[0] * 9 + [1e14]))
    nc.track(line, xt.Particles(p0c=1e9, x=1e-4))
    with pytest.warns(UserWarning, match="differ from Line.track's .* 25 times as long"):
        nc.track(line, xt.Particles(p0c=1e9, x=[1e-4, 0.02]))
    with pytest.warns(UserWarning, match="a probe that survives"):
        nc.track(cell(xt.LimitRect(min_x=0.1, max_x=0.2)), xt.Particles(p0c=1e9))


@pytest.mark.parametrize("has_madx", [True, False])
def test_a_power_binds_tighter_than_a_minus(job, has_madx, monkeypatch):
    monkeypatch.setattr(running, "is_available", lambda: has_madx)
    text = (INPUTS / "ring.madx").read_text().replace("knl={0, 0, 0, 200}", "knl:={0, 0, 0, -a^2}")
    line = nc.load_line(job("a = 3;" + text))
    assert line["oc"].knl[3] == -9
    line["a"] = 4
    assert line["oc"].knl[3] == -16


def test_knl_on_a_thick_quadrupole_is_as_in_madx_or_refused(job, monkeypatch):
    cells = (INPUTS / "cells.madx").read_text().replace("k1:=way*kd", "k1:=way*kd, knl={0, 0.01}")
    path = job(cells + "beam, particle=proton, pc=1;")
    with pytest.warns(UserWarning, match="do not use these.*the knl of a quadrupole"):
        assert tunes(nc.load_line(path)) == pytest.approx(PLAIN, abs=1e-5)
    monkeypatch.setattr(running, "is_available", lambda: False)
    with pytest.raises(nc.BackendError, match="knl"):
        nc.load_line(path)


@pytest.mark.long
@pytest.mark.parametrize(
    "element",
    [
        "twcavity, l=0.1, volt=0.1",
        "solenoid, ksi=0.1",
        "multipole, ksl={0.01}",
        "wire, current={1}",
    ],
)
def test_the_remedy_of_a_refusal_works(job, element, tmp_path):
    install = f"odd: {element}; seqedit, sequence=ring; install, element=odd, at=1; endedit;"
    files = [INPUTS / "cells.madx", job(f"beam, particle=proton, pc=1; {install}")]
    with pytest.raises(nc.FileError, match="'odd' is not converted") as refusal:
        nc.load_line(files)
    (remedy := tmp_path / "last.madx").write_text(re.search(r'"(.*;)"', str(refusal.value))[1])
    assert tunes(nc.load_line([*files, remedy])) == pytest.approx(PLAIN, abs=1e-5)


@pytest.mark.parametrize(
    ("seed", "cause"), [(100405, "an rbend's edges"), (1189, "error in a tilted multipole")]
)
def test_a_refusal_names_a_fault_of_madxs_own(seed, cause):
    kind, why = madx_agreement.outcome(seed)
    assert (kind, cause in why) == ("refused", True)


@pytest.mark.long
def test_random_rings_are_madxs_or_refused():
    with warnings.catch_warnings():
        warnings.resetwarnings()
        found = dict(madx_agreement.outcomes(12))
    assert {kind for kind, _ in found.values()} <= {"agrees", "refused"}, found
    assert sum(kind == "agrees" for kind, _ in found.values()) >= 9
