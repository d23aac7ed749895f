"""Knobs: how they act, which are chosen, and what is said of a ring that lacks them."""

import numpy as np
import pytest
import xtrack as xt
from scipy.constants import speed_of_light

import nlcool_xsuite as nc
from nlcool_xsuite.settings.aim import Setup
from nlcool_xsuite.settings.knobs import Wiring
from nlcool_xsuite.settings.machine import Machine
from nlcool_xsuite.simulation.limits import Limits
from nlcool_xsuite.study.inspecting import findings
from studies.rings import have_real_rings
from studies.settings import study_of

BEAM = nc.Beam("kicked", 1e-5, 2e-7, emittance_other=2e-7)
QUICK = {"kick": "10sigma", "nemitt": "0.2um", "effort": 0.15, "max_turns": 20_000}


@pytest.fixture
def fodo(tmp_path):
    """A study of the FODO ring, with more MAD-X after it."""

    def study(more="", **changes):
        (path := tmp_path / "more.madx").write_text(more + "\nunused = 1;\n")
        return nc.Study.of({"lattice": ["fodo", str(path)], "thin": True} | QUICK | changes)

    return study


def thick(study, **knobs):
    return nc.load_line(study.lattice, knobs=study.set | knobs)


def chosen(result):
    return {key[4:]: value for key, value in result.details["settings"].items()}


def fodo_with(knob, plane):
    line = nc.load_line("fodo")
    start, small = line[knob], nc.Beam("annulus", 3e-7)

    def turned(settings):
        line[knob] = settings.get(knob, start)
        return line

    setup = Setup(turned, lambda _: (small, None), plane=plane)
    return Machine(setup, Limits(), {knob: (start - 50, start + 50)}), start


def test_the_sextupoles_second_order_is_that_of_tracking():
    """A second difference leaves out what they do together with the bends' curvature."""
    machine, start = fodo_with("ksd", "x")
    values, stencil = start + np.array([-3.0, 0, 3.0]), [1, -2, 1]
    predicted = np.array(machine.response(is_auto=False)(values[None])[5:8]) @ stencil
    found = stencil @ np.array([machine.read({"ksd": value})[1][5:8] for value in values])
    np.testing.assert_allclose(predicted, found, rtol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("plane", "xy")
@pytest.mark.parametrize(
    ("knob", "step", "names"),
    [
        ("kqf", 1e-3, ("tune", "other_tune")),
        ("ksf", 0.5, ("chromaticity", "other_chromaticity")),
        ("kof", 30.0, ("detuning", "cross_detuning", "other_detuning", "second_chromaticity")),
    ],
)
def test_the_response_from_one_twiss_is_that_of_twiss_and_tracking(plane, knob, step, names):
    machine, start = fodo_with(knob, plane)
    predicted = machine.response(is_auto=False)(np.array([start + step]))
    found, before = machine.read({knob: start + step})[1], machine.numbers
    expected = np.array([getattr(found, name) - getattr(before, name) for name in names])
    rises = np.array([getattr(predicted, name) - getattr(before, name) for name in names])
    np.testing.assert_allclose(rises, expected, rtol=0.05, atol=0.01 * np.abs(expected).max())


def test_a_knob_is_known_by_what_it_reaches(fodo):
    more = """
    kof := family; kod := family / scale; family = 40; scale = 1;
    qf.1, k1 := kqf + octupole_by_name; qf.2, k1s := skew; mb.1a, k0 := twopi / 32 * (1 + field);
    sf.1, tilt = pi / 6, k2 := rolled; const two = 2; sf.2, k2 := ksf * two / 2;
    """
    line = thick(fodo(more))
    found = {each.name: each for each in Wiring(line).free(kept=["ksd"])}
    assert {name: list(each.patterns) for name, each in found.items()} == {
        **{"kqf": [1], "kqd": [1], "octupole_by_name": [1], "ksf": [2]},
        **{"family": [3], "kof": [3], "kod": [3]},
    }
    assert {name for name, each in found.items() if each.governors} == {"kod", "kof"}
    np.testing.assert_allclose(found["family"].patterns[3].gains, np.full(16, 0.2))


@pytest.mark.long
def test_equal_tunes_are_split_and_the_flags_and_the_file_repeat_the_ring(fodo, tmp_path):
    study = fodo("kqd = -0.51132496;")
    result = nc.run_study(
        study.updated({"free": "auto", "out": str(tmp_path / "out")}), design=True
    )
    assert result.verdict == "verified"
    assert result.cooling_ratio < 1.1 * result.liouville_floor
    filed = study.updated({"lattice": [*study.lattice, str(tmp_path / "out" / "settings.str")]})
    old, new, again = (
        x.twiss4d() for x in (thick(study), thick(study, **chosen(result)), thick(filed))
    )
    assert abs(new.qx - new.qy) > 0.008
    assert max(abs(new.qx - old.qx), abs(new.qy - old.qy)) <= 0.03
    assert (again.qx, again.qy, again.dqx) == (new.qx, new.qy, new.dqx)
    machine = nc.load_result(tmp_path / "out").details["machine"]
    assert (machine["before"]["qx"], machine["after"]["qx"]) == pytest.approx((old.qx, new.qx))
    assert machine["after"]["det_xx"] == pytest.approx(result.ring.omega2 / (2 * np.pi), rel=0.05)
    assert "<th>before</th>" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.long
def test_set_knobs_ranges_and_ratings_are_kept(fodo):
    rigidity = 1e9 / speed_of_light
    more = "kof = 0; kod = 0;" + "".join(f"of.{n}, kmax = {15 * rigidity};" for n in range(1, 9))
    study = fodo(more, set={"kod": 0, "ksf": 0.2253}, free=["auto", "set.ksd=-0.51:-0.49"])
    knobs = chosen(nc.run_study(study.updated({"verify": False, "max_tune_move": 0}), design=True))
    assert knobs.keys() == {"kof", "ksd"}
    assert 14 < abs(knobs["kof"]) <= 15
    assert -0.51 <= knobs["ksd"] <= -0.49


@pytest.mark.long
def test_chromaticity_is_diagnosed_and_cancelled(fodo):
    study = fodo("ksf = 0; ksd = 0;", momentum_spread=2e-3, plane="x")
    rows = nc.inspect_study(study)
    said, twiss = dict(rows), thick(study).twiss4d()
    assert f"Q′x = {twiss.dqx:.2f}" in said["Chromaticity"]
    assert said["Decided by"].startswith("the chromaticity")
    assert f"sideband {round(twiss.dqx / twiss.slip_factor - twiss.qx % 1)}" in str(rows)
    assert rows[-1][0] == "Flags"
    knobs = nc.Study.of({"set": rows[-1][1].replace("--set ", "").split()}).set
    after = thick(study, **knobs).twiss4d()
    assert after.dqx == pytest.approx(after.qx % 1 * after.slip_factor, abs=0.03)


@pytest.mark.long
def test_python_frees_the_knobs_of_a_thin_line_and_leaves_it_as_it_was():
    nc.make_thin(line := nc.load_line("fodo", knobs={"kof": 0, "kod": 0}))
    halo = nc.Beam("halo", emittance=5e-7, emittance_other=5e-7)
    for beam, goal, bound in ((BEAM.particles(line, 2048), "cool", 0.4), (halo, "clean", 0.15)):
        found = nc.design(line, beam, goal=goal, free="auto", max_turns=20_000, effort=0.15)
        assert found.verdict == "verified"
        assert found.result.goal.figure(found.result.outcome).value < bound
    assert (line["kof"], line["kod"]) == (0, 0)


@pytest.mark.long
@pytest.mark.parametrize("is_presliced", [False, True])
def test_knobs_reach_the_slices(fodo, tmp_path, is_presliced):
    study = fodo("kof = 0; mb.1a, k0 := twopi / 32 * (1 + field); qf.1, tilt = 0.01;")
    thin, whole = thick(study), thick(study)
    if is_presliced:
        for line in (thin, whole):
            line.slice_thick_elements(
                [xt.Strategy(xt.Teapot(8)), xt.Strategy(None, element_type=xt.Cavity)]
            )
    nc.make_thin(thin)
    thin.to_json(tmp_path / "thin.json")
    thin = xt.load(tmp_path / "thin.json")
    for line in (thin, whole):
        line.vars.update({"kof": 60, "kqf": 0.675, "ksd": -1.0, "vrf": 0.05})
    ours, theirs = thin.twiss(), whole.twiss()
    assert (ours.qx, ours.qy, ours.qs) == pytest.approx((theirs.qx, theirs.qy, theirs.qs), abs=5e-5)
    assert ours.dqy == pytest.approx(theirs.dqy, abs=0.1)
    omegas = [nc.characterize(line, 3e-6).omega2 for line in (thin, whole)]
    assert omegas[0] == pytest.approx(omegas[1], rel=0.02)
    with pytest.raises(nc.InputError, match="field"):
        nc.design(thin, BEAM, free={"field": (0, 1e-3)})


@pytest.mark.long
def test_a_ring_with_no_useful_knob_says_so(fodo):
    study = fodo(set={"kof": 0, "kod": 0, "ksf": 0, "ksd": 0}, momentum_spread=2e-3, free="auto")
    with pytest.raises(
        nc.CoolingError, match=r"no setting within reach.*more detuning.*Q′x within"
    ):
        nc.run_study(study, design=True)


@pytest.mark.long
def test_a_knob_that_does_nothing_is_named(fodo):
    with pytest.warns(UserWarning, match="unused"):
        result = nc.run_study(fodo(free="set.unused=0:2", verify=False), design=True)
    assert chosen(result) == {"unused": 1}


@pytest.mark.long
def test_a_free_knob_keeps_the_users_spelling(fodo):
    study = fodo("kof = 0;", free=["auto", "set.KOF=20:30"], verify=False, effort=0.05)
    result = nc.run_study(study, design=True)
    assert "kof" not in chosen(result)
    assert 20 <= chosen(result)["KOF"] <= 30
    assert result.details["machine"]["knobs"][0]["before"] == 0


def test_an_unstable_range_is_refused(fodo):
    with pytest.raises(nc.CoolingError, match=r"set\.kqf=5:9 will do.*no stable"):
        nc.run_study(fodo(free="set.kqf=5:9"), design=True)


@pytest.mark.long
def test_a_dozen_knobs_are_chosen_together(fodo):
    """Uneven sextupoles drive Qx + 2Qy = 7, on which the ring lies, so the tunes have to move."""
    members = [f"{family}.{n}" for family in ("of", "sf") for n in range(1, 6)]
    more = "kof = 0; kod = 0; ksf = 0.1;" + "".join(
        f"{name}, k{3 if name[0] == 'o' else 2} := k_{name};" for name in members
    )
    free = [f"set.k_{name}=0:{100 if name[0] == 'o' else 1}" for name in members]
    free += ["set.kqf=0.66:0.68", "set.kqd=-0.495:-0.475"]
    study = fodo(more, free=free, momentum_spread=3e-4)
    result = nc.run_study(study, design=True)
    assert len(chosen(result)) == 12
    assert (result.verdict, result.cooling_ratio < 0.42) == ("verified", True)


@pytest.mark.skipif(not have_real_rings(), reason="NLCOOL_LATTICES is not set")
def test_the_boosters_diagnosis_names_both_causes():
    rows = findings(study_of("psb"))
    decider = next(text for label, text in rows if label == "Decided by")
    assert all(cause in decider for cause in ("chromaticity", "lack of detuning", "5Qx = 22"))


@pytest.mark.long
def test_auto_takes_a_family_and_a_plan_that_stands_a_wandering_tune(fodo, unexplained):
    """The ring's own octupoles cool as well, but only while the tune holds to some 3e-5."""
    study = fodo("kof = 4; kod = 0; of.1, k3 := kof + single;", effort=0.05, max_turns=200_000)
    study = study.updated({"kick": "6sigma", "set": {"ksf": 0, "ksd": 0}})
    plain, found = (
        nc.run_study(study.updated({"verify": False} | x), design=True)
        for x in ({}, {"free": "auto", "max_tune_move": 0})
    )
    assert max(map(abs, plain.safe_tune_error)) < 1e-4 <= min(map(abs, found.safe_tune_error))
    assert found.cooling_ratio < plain.cooling_ratio + 0.02
    assert found.settings.keys() <= {"kof", "kod"}
