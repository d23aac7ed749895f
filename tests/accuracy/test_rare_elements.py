"""What MAD-X and xtrack both have is converted. The right values are MAD-X's."""

import numpy as np
import pytest
import xtrack as xt
from cpymad.madx import Madx
from helpers import INPUTS

import nlcool_xsuite as nc
from nlcool_xsuite.files.lattices import MadxPermissions, Source, madx_job

pytestmark = pytest.mark.filterwarnings("error:.*has the tunes", "error:.*a closed orbit")
CELLS = (INPUTS / "cells.madx").read_text()
NAMES = ("x", "px", "y", "py", "t", "pt")
ELEMENTS = [
    "beambeam, sigx=3e-3, sigy=2e-3, charge=2, xma=0.004, yma=-0.002",
    "beambeam, sigx=3e-3, sigy=3e-3, bbdir=1, npart=3e10",
    "nllens, knll=1e-6, cnll=0.02",
    "wire, current={20, -9}, l_phy={1, 1}, l_int={2, 2}, xma={0.03, 0.01}, yma={0.01, -0.02}",
    "rfmultipole, freq=40, volt=0.1, lag=0.1, knl={1e-5, 0.01}, ksl={2e-5, 0.02}, pnl={0.1, 0.2}",
    "crabcavity, volt=0.1, freq=40, lag=0.1, l=0.2, tilt=0.4",
    "elseparator, l=0.4, ex=0.1, ey=0.2",
    "matrix, l=0.2, rm11=0.997, rm12=0.3, rm21=-0.01, rm43=0.02, kick2=1e-4, kick4=2e-4",
    "srotation, angle=0.01",
    "xrotation, angle=1e-3",
    "yrotation, angle=1e-3",
    "quadrupole, l=0.4, k1=0.3, k1s=0.1, ktap=0.1",
    "multipole, knl={0, 0.1, 3}, ksl={0, 0.1}, ktap=0.1",
]


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "knob", "expected"),
    [
        ("lenses", "on_bb", (1.14464, 1.64438)),
        ("lenses", "on_nl", (1.14723, 1.64214)),
        ("lenses", "on_wire", (1.14478, 1.64639)),
        ("lenses", "on_rf", (1.14914, 1.63872)),
        ("lenses", "on_crab", (1.14529, 1.64550)),
        ("matrix", None, (1.14914, 1.63872)),
        ("rolled_frame", None, (1.14532, 1.64549)),
        ("taper", None, (1.15046, 1.64410)),
        ("macro_argument", None, (1.14529, 1.64550)),
    ],
)
def test_a_ring_has_madxs_tunes_thick_and_thin(name, knob, expected):
    line = nc.load_line(INPUTS / f"{name}.madx", knobs={knob: 1} if knob else {})
    # A bend's edges follow its tapered field in xtrack, and not in MAD-X.
    bound = 1e-4 if name == "taper" else 2e-5
    for _ in ("thick", "thin"):
        twiss = line.twiss4d()
        assert (twiss.qx, twiss.qy) == pytest.approx(expected, abs=bound)
        nc.make_thin(line)


@pytest.mark.long
@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("element", ELEMENTS)
def test_an_element_moves_a_particle_as_in_madx(tmp_path, element, way):
    """Turned round, the line takes the mirrored particle back to where it came from."""
    (path := tmp_path / "one.madx").write_text(
        f"option, bborbit; beam, particle=ion, mass=3, charge=-2, pc=1, npart=1e10, bv={way};"
        f"e: {element}; r: sequence, l=1; e, at=0.5; endsequence; use, sequence=r;"
    )
    start = np.array([2e-3, 1e-4, -1e-3, 2e-4, 0.2, 1e-4])
    with Madx(stdout=False) as madx:
        madx.call(str(path))
        table = madx.twiss(betx=1, bety=1, **dict(zip(NAMES, start, strict=True)))
        end = np.array([table[name][-1] for name in NAMES])
    mirror = np.array([-1, 1, 1, -1, -1, 1])
    before, after = (start, end) if way > 0 else (mirror * end, mirror * start)
    line, _ = madx_job(Source.read([path]), None, None, None, MadxPermissions()).held({})
    coordinates = dict(zip((*NAMES[:4], "tau", "ptau"), before, strict=True))
    line.track(particle := xt.Particles(mass0=3e9, q0=-2, p0c=1e9, **coordinates))
    found = np.array([getattr(particle, name)[0] for name in (*NAMES[:4], "ptau")])
    kick = np.abs(end - start)[1::2].max()
    assert kick > 1e-7
    assert found == pytest.approx(np.delete(after, 4), abs=3e-3 * kick + 2e-8)


def test_a_lens_off_the_closed_orbit_leaves_it_alone(tmp_path):
    (path := tmp_path / "job.madx").write_text(
        f"{CELLS} e: beambeam, sigx=2e-3, sigy=2e-3, xma=0.004; k: hkicker, kick=2e-4;"
        "seqedit, sequence=ring; install, element=e, at=4; install, element=k, at=1; endedit;"
        "beam, particle=proton, pc=1, npart=1e11; use, sequence=ring;"
    )
    with Madx(stdout=False) as madx:
        madx.call(str(path))
        orbit = madx.twiss().x[0]
    assert nc.load_line(path).twiss4d().x[0] == pytest.approx(orbit, abs=1e-7)


def test_the_chromaticities_are_madxs():
    twiss = nc.load_line(INPUTS / "plain.madx").twiss4d()
    assert (twiss.dqx, twiss.dqy) == pytest.approx((0.661, -0.342), abs=1e-3)


def test_chromaticities_that_no_edge_mends_are_named():
    with pytest.warns(UserWarning, match=r"the chromaticities .* 0\.290 and 0\.315 in MAD-X"):
        nc.load_line(INPUTS / "lenses.madx", knobs={"on_wire": 1})


def test_an_offset_after_the_place_is_idle_as_in_madx():
    with pytest.warns(UserWarning, match="the dx of a quadrupole, as in 'qf1'"):
        twiss = nc.load_line(INPUTS / "late_offset.madx").twiss4d()
    assert (twiss.qx, twiss.qy) == pytest.approx((1.14529, 1.64550), abs=1e-5)
    assert np.abs(twiss.x).max() < 1e-8


def test_a_part_of_a_ring_is_named():
    with pytest.raises(nc.FileError, match="only a range of its sequence"):
        nc.load_line(INPUTS / "part_of_ring.madx")
    with pytest.warns(UserWarning, match="The bends add up to 60°"):
        line = nc.load_line(INPUTS / "one_cell.madx")
    simulation = nc.Simulation(line, nc.Beam(action=1e-6))
    assert "add up to 60°" in simulation.source.neglected(simulation.inputs, 100)[0].text


@pytest.mark.parametrize("ending", ["", "\nUSE, RING;"])
def test_mad8_is_named(tmp_path, ending):
    (path := tmp_path / "ring.mad").write_text(
        "KF := 0.5\nQF: QUADRUPOLE, L=1, &\n  K1=KF\nD: DRIFT, L=2\nRING: LINE=(QF, D)" + ending
    )
    with pytest.raises(nc.FileError, match="looks like MAD8"):
        nc.load_line(path)
