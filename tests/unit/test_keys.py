"""Every key acts, or is named. Keys that contradict each other are refused."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import INPUTS
from hypothesis import given, settings
from hypothesis import strategies as st

import nlcool_xsuite as nc
from nlcool_xsuite.files.results import plain
from studies.rings import ring_study

BASE = ring_study("P", kick="10sigma", particles=320, set={"dqx": 0})
_DESIGN = {"max_turns": 600, "effort": 0.02}
_RUN = {"t1": 300, "mu_star": 2.5e-8}
COMMANDS = {
    "run": _RUN,
    "design": _DESIGN,
    "scan": _RUN | {"vary": {"set.dqy": [1]}},
    "inspect": _DESIGN | _RUN | {"free": {"set.dqx": [0, 1]}},
}
CHANGES = {
    **{"lattice": "map", "line": "nope", "set": {"betx": 20}, "particle": "Pb54+", "p0c": "20GeV"},
    **{"thin": True, "at": "nowhere", "plane": "y", "omega2": 2500, "free_kicks": True},
    **{"detuning": INPUTS / "second_order.tfs", "tune_curve": "drift.csv", "follow": False},
    **{"ring_error": {"tune": 3e-4}, "run_madx": True, "madx_seconds": 5, "beam": "circle"},
    **{"kick": "8sigma", "kick_other": "5sigma", "nemitt": "3um", "nemitt_other": "4um"},
    **{"momentum_spread": 1e-3, "intensity": 1e9, "action": 5e-6, "emittance": 2e-7},
    **{"emittance_other": 4e-7, "width": 1e-6, "halo_share": 0.1, "halo_size": 3, "q": 1.5},
    **{"columns": "x px", "beam_turn": 1, "particles": 640, "replicas": 4, "crowd": False},
    **{"seed": 1, "goal": "clean", "max_lost": 1e-4, "core": 2, "halo": 5, "collimator": 7},
    **{"max_core_lost": 0.1, "max_core_growth": 0.1, "max_loss_rate": 1, "protocol": "B"},
    **{"mu_star": 1e-8, "lambda_star": 3e-5, "mu1": 1e-8, "delta_lambda": 1e-5, "passes": 3},
    **{"displacement": 1e-6, "t1": 250, "t2": 200, "t3": 200, "schedule": INPUTS / "p0.json"},
    **{"max_turns": 200, "turns": 250, "max_kick": "1urad", "max_sweep": 1e-3, "max_slew": 1e-6},
    **{"rise_time": 400, "free": {"set.det_xx": [400, 500]}, "max_tune_move": 0.01},
    **{"effort": 0.05, "verify": False, "tune_error": 5e-3, "omega2_error": 0.4},
    **{"kick_error": 0.4, "ripple_error": 5e-3, "ripple_period": 100, "model": "resonant"},
    **{
        "maps": False,
        "sideband": 40,
        "band": "1MHz:2MHz",
        "stride": 7,
        "tolerance": True,
        "animate": True,
    },
    **{"delay": 100, "kick_at": 1.0, "first_kick_error": 0.1, "phase_error": 0.3},
    **{"space_charge": False, "wake": "none.dat", "wake_columns": "time", "damping_time": 50},
    **{"known_error": {"tune": 3e-4}, "pickup_at": 0.0, "profile_at": 0.0, "plan": "planned"},
    **{"pickup": "record.csv", "pulse_turn": 3, "profile": "scan.csv"},
    **{"title": "Named", "overwrite": True, "vary": {"seed": [1]}, "scheduler": "nowhere://"},
}
OF_THE_PROCESS = {"context", "threads", "out", "strict"}
"""They say where to compute and write, and with which code to exit. Other tests hold those."""
CASES = [(command, key) for command in COMMANDS for key in CHANGES]
for key in ("particles", "model", "max_lost"):
    # The first two decide only the time that inspect measures. The last acts on a clipped beam.
    CASES.remove(("inspect", key))
_SHARES = {"run": (0, 1), "scan": (3, 4), "design": (1, 4), "inspect": (1, 8)}
FEWER = [(c, k) for c, k in CASES if list(CHANGES).index(k) % _SHARES[c][1] == _SHARES[c][0]]
"""CI tries every key of a run, and a share of the slower commands'. NLCOOL_ALL_KEYS tries all."""


def outcome(command, changes, known={}):  # noqa: B006
    """All that a command gives back, and what it warns of or refuses with."""
    if not changes and command in known:
        return known[command]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            study = BASE.updated(COMMANDS[command]).updated(changes)
            if command == "inspect":
                found = [row for row in nc.inspect_study(study) if row[0] != "Tracking time"]
            elif command == "scan":
                found = plain(nc.run_scan(study).columns)
            else:
                result = nc.run_study(study, design=command == "design")
                found = plain(result.summary()) | {"samples": len(result.history.turns)}
                found = {k: x for k, x in found.items() if k not in ("inputs", "given", "warnings")}
        except nc.NlcoolError as refusal:
            found = f"refused: {refusal}"
    found = found, " ".join(str(each.message) for each in caught)
    return found if changes else known.setdefault(command, found)


def check_acts(command, key):
    Path("drift.csv").write_text("turn,tune_shift\n0,0\n1000000,0.04\n")
    (before, _), (after, said) = outcome(command, {}), outcome(command, {key: CHANGES[key]})
    assert not isinstance(before, str), before
    assert after != before or f"{key} does nothing" in said


@pytest.mark.long
@pytest.mark.usefixtures("quick")
def test_max_lost_lets_inspect_look_at_a_clipped_beam():
    keys = {"lattice": INPUTS / "jaw.madx", "thin": True, "kick": "10sigma", "nemitt": "0.2um"}
    found = nc.inspect_study(
        nc.Study.of(keys | _DESIGN | {"max_lost": 0.5, "free": ["set.v1=0:0.01"]})
    )
    assert "Expected ratio" in dict(found)


def test_every_key_has_a_change():
    assert CHANGES.keys() | OF_THE_PROCESS == nc.Study.model_fields.keys()


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("keys"))
        patch.setattr("nlcool_xsuite.designer.solving.limiting_factors", lambda *_: [])
        patch.setattr("nlcool_xsuite.designer.inspection.limiting_factors", lambda *_: [])
        yield


@pytest.mark.long
@pytest.mark.usefixtures("quick")
@settings(max_examples=12)
@given(st.sampled_from([case for case in CASES if case[0] != "inspect"]))
def test_a_changed_key_changes_the_result_or_is_named(case):
    check_acts(*case)


@pytest.mark.long
@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(("command", "key"), CASES if os.getenv("NLCOOL_ALL_KEYS") else FEWER)
def test_so_it_is_for_each_key_and_command(command, key):
    check_acts(command, key)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"free": ["set.k3=1:2"], "vary": ["set.K3=1,2"], "max_turns": 900}, "varied and free"),
        ({"set": {"k3": 1, "K3": 1}, "vary": ["set.k3=1,1.5"]}, "two spellings"),
        ({"vary": ["set.k3=1,2", "set.K3=1,2"]}, "two spellings"),
        ({"ring_error": ["tunes=1e-4"], "vary": ["seed=1"]}, "did you mean 'tune'"),
    ],
)
def test_keys_that_clash_are_refused(keys, words):
    with pytest.raises(nc.InputError, match=words):
        nc.run_scan(nc.Study.of(keys))


def test_an_axis_replaces_a_knob_in_any_spelling():
    keys = {"t1": 500, "particles": 16, "set": {"K3": 1}, "vary": ["set.k3=0.5,1"]}
    weak, strong = nc.run_scan(nc.Study.of(keys)).columns["ring_omega2"]
    assert strong / weak == pytest.approx(4, rel=0.03)  # The detuning goes as k₃².


def test_a_unit_on_one_end_of_a_band_is_pointed_out():
    with pytest.warns(UserWarning, match="360 Hz to 390 kHz"):
        assert nc.Study.of({"band": "360:390kHz"}).band == [360, 390e3]


def test_a_time_past_any_limit_is_refused_by_name():
    with pytest.raises(nc.InputError, match="max_turns"):
        nc.run_study(BASE.updated({"max_turns": "1e305s"}), design=True)


def test_paths_are_taken():
    study = nc.Study.of(
        {"lattice": Path("a.madx"), "out": Path("b"), "vary": {"beam": [Path("c")]}}
    )
    assert (study.lattice, study.out, study.vary) == (["a.madx"], "b", {"beam": ["c"]})


def test_a_ring_error_is_an_axis_in_a_file_and_a_flag(nlcool, tmp_path):
    (tmp_path / "s.toml").write_text(
        "t1 = 2000\nparticles = 64\n[vary]\nring_error.tune = [0, 5e-3]"
    )
    nlcool("scan", "s.toml", "--vary", "ring-error.kick=0,0.1", "--out", "grid")
    columns = nc.load_scan(tmp_path / "grid").columns
    np.testing.assert_array_equal(columns["cooling_ratio"] < 0.9, columns["ring_error.tune"] == 0)
    assert len(set(columns["cooling_ratio"])) == 4


def test_a_known_error_is_an_axis(nlcool, tmp_path):
    (tmp_path / "s.toml").write_text("t1 = 200\nparticles = 16\n[vary]\nknown_error.kick = [0, 1]")
    nlcool("scan", "s.toml", "--out", "grid")
    kicks = nc.load_scan(tmp_path / "grid").columns["peak_kick_rad"]
    assert kicks[0] == pytest.approx(2 * kicks[1])
