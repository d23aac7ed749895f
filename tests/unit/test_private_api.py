"""If one of these fails after an upgrade, Xsuite moved something that backend/ uses."""

import ast
import inspect

import numpy as np
import pytest
import xobjects as xo
import xtrack as xt
from helpers import ROOT, assert_same_particles, python, thin_fodo, tracked
from importlinter.cli import lint_imports

import nlcool_xsuite as nc
from nlcool_xsuite.backend import compiling, lines, raw
from nlcool_xsuite.backend.copies import copy_line


def test_xsuite_still_finds_classes_and_builds_kernels_where_we_hook_in():
    assert xt.line.mk_class_namespace(())["CoolingDipole"] is nc.CoolingDipole
    parameters = inspect.signature(xo.ContextCpu.build_kernels).parameters
    assert {"kernel_descriptions", "extra_classes", "compile", *compiling._FOREIGN_OPTIONS} <= set(
        parameters
    )


def test_particle_arrays_hold_the_whole_state():
    beam = xt.Particles(
        "Pb208", p0c=1e12, x=[1.0, 2.0], delta=[1e-3, 0.1], state=[1, -1], time_s=3.0
    )
    copy = raw.particles_from_arrays(raw.particle_arrays(beam), raw.particle_scalars(beam))
    np.testing.assert_equal(copy.to_dict(), beam.to_dict())


def test_an_optimised_line_can_be_copied():
    line, beam = thin_fodo(), xt.Particles(p0c=1e9, x=1e-3)
    line.build_tracker(compile=False)
    line.optimize_for_tracking(compile=False, verbose=False)
    copy = copy_line(line)
    assert_same_particles(tracked(copy, beam, 5), tracked(line, beam, 5))


def test_a_monitor_keeps_a_line_on_one_thread():
    monitor = xt.BeamStatsMonitor(start_at_turn=0, stop_at_turn=1)
    for element, expected in ((xt.Marker(), True), (monitor, False)):
        line = xt.Line([xt.Drift(length=1), element])
        lines.ensure_tracker(line)
        assert lines.is_independent(line) is expected


def test_no_other_module_touches_private_attributes_of_other_objects():
    touched = [
        f"{path.name}: {node.attr}"
        for path in (ROOT / "nlcool_xsuite").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.startswith("__")
        and node.attr not in ("_replace", "_asdict", "_fields", "_make")
        and ast.unparse(node.value) not in ("self", "twin", "source")
        and path.parent.name != "backend"
    ]
    assert touched == []


@pytest.mark.long
def test_moved_internals_fall_back_to_xsuites_compiler_with_one_warning(tmp_path):
    printed = python(
        "import warnings, nlcool_xsuite as nc, xtrack as xt\n"
        "from nlcool_xsuite.backend import compiling\n"
        "compiling._is_handle = None\n"
        "with warnings.catch_warnings(record=True) as seen:\n"
        "    warnings.simplefilter('always')\n"
        "    line = nc.one_turn_map()\n"
        "    line.track(first := xt.Particles(p0c=1e9, x=0.1), num_turns=9)\n"
        "    nc.track(line, second := xt.Particles(p0c=1e9, x=0.1), 9)\n"
        "print(sum('compiles again' in str(w.message) for w in seen), first.x[0] - second.x[0])",
        cwd=tmp_path,
    )
    count, difference = map(float, printed.split()[-2:])
    assert (count, abs(difference) < 1e-12, list(tmp_path.iterdir())) == (1, True, [])


def test_imports_point_only_to_earlier_stages():
    assert lint_imports(str(ROOT / "pyproject.toml"), no_cache=True) == 0
    loose = {path.name for path in (ROOT / "nlcool_xsuite").iterdir() if path.is_file()}
    assert loose == {"__init__.py", "__main__.py"}
