"""Knobs reach their magnets however a line is wired, and keep to the magnets' ratings."""

import numpy as np
import pytest
import xfields as xf
import xtrack as xt
from helpers import INPUTS, thin_fodo

import nlcool_xsuite as nc
from nlcool_xsuite.backend import knobs
from nlcool_xsuite.backend.copies import copy_line
from nlcool_xsuite.settings.knobs import Knob, Wiring
from nlcool_xsuite.settings.numbers import Reading
from nlcool_xsuite.settings.response import _theory

CELLS = (INPUTS / "cells.madx").read_text()
QUICK = {"thin": True, "max_turns": 1500, "effort": 0.1, "kick": "10sigma", "nemitt": "0.2um"}
RIGIDITY, ACTION = 1e9 / 299792458, 1e-5


def rated_line(folder, way, rating, start=6):
    text = CELLS.replace("k3:=way*ko", f"k3:=way*ko, {rating}").replace("ko = 40", f"ko = {start}")
    if way == "madx":
        (folder / "rated.madx").write_text(text + "beam, particle=proton, pc=1;")
        return nc.load_line(folder / "rated.madx")
    line = xt.load(string=text, format="madx").ring
    line.particle_ref = xt.Particles(p0c=1e9)
    line.to_json(folder / "rated.json")
    return nc.load_line(folder / "rated.json") if way == "json" else line


def range_of(line, name="ko"):
    knob = Knob(name, line[name], patterns=Wiring(line).patterns(name))
    return knob.rated(Reading.of(line, "x").lenses)


@pytest.mark.long
@pytest.mark.parametrize("way", ["madx", "json", "parser"])
@pytest.mark.parametrize(
    ("rating", "start", "expected"),
    [
        ("kmin=15, kmax=1000", 6, (15, 1000)),
        ("kmin=15, kmax=1000", -6, (-1000, -15)),
        ("kmin=0, kmax=1000", 6, (0, 1000)),
        ("kmin=-200, kmax=1000", 6, (-200, 1000)),
        ("kmax=300", 6, (-300, 300)),
    ],
)
def test_ratings_bound_a_knob_however_the_lattice_came(tmp_path, way, rating, start, expected):
    line = rated_line(tmp_path, way, rating, start)
    assert range_of(line) == pytest.approx(np.divide(expected, RIGIDITY), abs=1e-9)
    assert range_of(copy_line(line, with_knobs=True)) == pytest.approx(range_of(line), abs=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("way", ["madx", "json"])
def test_auto_keeps_a_unipolar_magnet_within_its_rating(tmp_path, way):
    line = rated_line(tmp_path, way, "kmin=15, kmax=300")
    study = nc.Study(lattice=[str(tmp_path / f"rated.{way}")], free=["auto"], **QUICK)
    result = nc.run_study(study.updated({"max_tune_move": 0, "particles": 400}), design=True)
    assert 15 / RIGIDITY <= result.settings["ko"] <= 300 / RIGIDITY
    nc.make_thin(line)
    assert range_of(line) == pytest.approx(np.divide((15, 300), RIGIDITY))


@pytest.mark.long
def test_a_plan_never_holds_a_knob_with_its_governor():
    values = {"set": {"ko": 0}, "kick": "6sigma", "max_turns": 600, "effort": 1.0}
    study = nc.Study(lattice=[str(INPUTS / "alias.madx")], **(QUICK | values))
    flags = dict(nc.inspect_study(study))["Flags"]
    assert ("circuit=" in flags) + ("k_single=" in flags) == 1


def test_a_reversed_magnet_upside_down_is_the_same_magnet():
    upright, rolled = nc.load_line("fodo"), nc.load_line("fodo")
    for field in knobs.changes(rolled, "ksf", 1.0):
        rolled[field.element].rot_s_rad = np.pi
        rolled[field.element].k2 = -rolled.ref["ksf"]
    slopes = [
        _theory(
            [Knob("ksf", 0, patterns=Wiring(x).patterns("ksf"))], Reading.of(x, "x").lenses, "x"
        )
        for x in (upright, rolled)
    ]
    assert slopes[1][0] == pytest.approx(slopes[0][0], rel=1e-5, abs=1e-6)
    assert slopes[1][0][5, 0] == pytest.approx(8.7, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    "error", [{"rot_s_rad_no_frame": 1e-4}, {"shift_x": 2e-4}, {"knl_rel": [0, 0, 0, 0.1, 2.0]}]
)
def test_a_knob_reaches_the_slices_of_a_magnet_with_errors(error):
    def ring(strength):
        line = nc.load_line("fodo", knobs={"kof": strength})
        for name in {field.element for field in knobs.changes(line, "kof", 1.0)}:
            line.element_dict[name] = xt.Octupole(length=line[name].length, k3=strength, **error)
            line[name].k3 = "kof"
        return line

    thick, thin = ring(60), ring(40)
    nc.make_thin(thin)
    assert set(Wiring(thin).patterns("kof")) == {3}
    before = {key: thin.attr[key].sum() for key in ("k3l", "k4l")}
    thin["kof"], start = 60, ring(40)
    for line in (thick, start):
        line.build_tracker(compile=False)
    for key, strength in before.items():
        rise = thick.attr[key].sum() - start.attr[key].sum()
        assert thin.attr[key].sum() - strength == pytest.approx(rise, rel=1e-6, abs=1e-9)


def test_an_expression_from_element_to_element_is_followed():
    line = nc.load_line("fodo")
    octupole = next(iter(knobs.changes(line, "kof", 1.0))).element
    bend = next(name for name in line.element_names if isinstance(line.get(name), xt.Bend))
    line.ref[bend].knl[0] = 1e-7 * line.ref[octupole].k3
    assert knobs.changes(line, "kof", 2.0)[bend, "knl", 0] == pytest.approx(2e-7)
    assert line[octupole].k3 == line["kof"]
    assert "kof" not in [each.name for each in Wiring(line).free(())]


@pytest.mark.long
def test_a_knob_reaches_the_slices_that_xtrack_made():
    line = nc.load_line("fodo")
    line.slice_thick_elements([xt.Strategy(xt.Teapot(2))])
    beam = nc.Beam("kicked", ACTION, 2e-7)
    found = nc.design(line, beam, max_turns=1500, effort=0.1, free={"kof": (20, 60)})
    assert 20 <= found.result.settings["kof"] <= 60
    assert found.verdict == "verified"


def test_another_species_has_its_own_orbit(tmp_path):
    line = thin_fodo(ksf=0)
    line.particle_ref = xt.Particles(p0c=1e9, mass_ratio=1.002, charge_ratio=1.0, delta=0)
    beam = nc.Beam("annulus", action=ACTION).particles(line, 32)
    assert beam.x.mean() == pytest.approx(line.twiss4d().x[0], abs=5e-5)
    line.to_json(tmp_path / "species.json")
    again = nc.load_line(tmp_path / "species.json", p0c=1e9)
    assert again.particle_ref.chi[0] == pytest.approx(1 / 1.002)


@pytest.mark.parametrize(
    ("defaults", "voltage"),
    [({"zero_at": "middle"}, 0), ({"num_turns": 2}, 0), ({"method": "4d", "delta0": 0.0}, 0.005)],
)
def test_twiss_defaults_do_not_change_the_ring(defaults, voltage):
    line = thin_fodo(vrf=voltage)
    line.insert("middle", xt.Marker(), at=48.0)
    line.twiss_default.update(defaults)
    assert nc.characterize(line, ACTION).circumference == pytest.approx(96)
    assert defaults.items() <= line.twiss_default.items()


def test_space_charge_that_follows_the_beam_is_said_to_be_left_out():
    line = thin_fodo(vrf=0.005)
    line.build_tracker()
    profile = xf.LongitudinalProfileQGaussian(number_of_particles=2e9, sigma_z=2.0)
    sizes = {"nemitt_x": 2e-6, "nemitt_y": 2e-6, "sigma_z": 2.0, "delta_rms": 5e-4}
    xf.install_spacecharge_frozen(
        line=line, longitudinal_profile=profile, num_spacecharge_interactions=6, **sizes
    )
    xf.replace_spacecharge_with_quasi_frozen(line, update_mean_x_on_track=True)
    with pytest.warns(UserWarning, match="without the collective element .* kicks are left out"):
        nc.characterize(line, ACTION)


def test_second_order_maps_are_named():
    line = nc.load_line("fodo")
    line.twiss_default["method"] = "4d"
    maps = line.get_line_with_second_order_maps(split_at=["kicker_y", "qd.3", "qd.5"])
    with pytest.raises(nc.CoolingError, match=r"second-order maps such as .* not symplectic"):
        nc.characterize(maps, ACTION)


def test_an_rf_lens_leaves_the_bunchs_centre_its_tori():
    line = thin_fodo(vrf=0.005)
    frequency, plain = 4 / line.twiss().t_rev0, nc.characterize(line, ACTION)
    line.discard_tracker()
    lens = xt.RFMultipole(frequency=frequency, knl=[0, 0.005], phase_n=[0, np.pi / 2])
    line.env.elements["rf_lens"] = lens
    line.insert("rf_lens", at=0.0)
    assert nc.characterize(line, ACTION).tune == pytest.approx(plain.tune, abs=1e-6)


def test_a_bunched_ring_has_one_tune_shift():
    line = thin_fodo(vrf=0.005, ksf=0, kof=5)
    found = Reading.of(line, "x").numbers(ACTION).detuning * ACTION
    assert found == pytest.approx(nc.characterize(line, ACTION).tune_shift, rel=0.003)
