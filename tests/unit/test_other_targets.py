"""The C code on processors and compilers other than this one."""

import ctypes
import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import nvidia.cuda_nvrtc
import pytest
import xobjects as xo
from helpers import python
from xobjects.context import _concatenate_sources, sort_classes, sources_from_classes
from xobjects.context_cupy import cudaheader
from xobjects.specialize_source import specialize_source
from xtrack.base_element import _handle_per_particle_blocks

import nlcool_xsuite as nc
from nlcool_xsuite.backend.kernels import ALIVE
from nlcool_xsuite.elements import SimpleRing, Trombone, TuneModulator
from nlcool_xsuite.lattice import kernel
from nlcool_xsuite.tracking.averaged import AveragedModel
from nlcool_xsuite.tracking.kernels import Program
from nlcool_xsuite.tracking.recurrence import MapModel

INCLUDES = [
    f"-I{path}" for path in xo.context_default.get_installed_c_source_and_library_paths()[0]
]
RESONANT = ("DEGREE", 5), ("WATCHED", 2), ("BENT", 1)
PROGRAMS = {
    "map": MapModel(0.414, 1, 0.5, 10).program,
    "averaged": AveragedModel.program,
    "resonant": Program("resonant.h", 10, (*RESONANT, ("MODULATED", 1), ("CUT", 1))),
    "resonant-single": Program("resonant.h", 7, (*RESONANT, ("MODULATED", 0), ("SINGLE", 1))),
}
RUN_MODELS = """
import numpy as np, nlcool_xsuite.lattice.maps, nlcool_xsuite as nc
for model in ("line", "averaged", "resonant"):
    simulation = nc.Simulation(nc.one_turn_map(), nc.Beam(), model=model)
    print(*simulation.final_actions([nc.ProtocolC(0.05, t1=500)], [simulation.sample(50)])[0])
nc.make_thin(line := nc.load_line("fodo", knobs={"vrf": 0.5}))
nc.track(line, beam := line.build_particles(x=np.linspace(0, 0.01, 50), y=1e-3, zeta=0.1), 100)
print(*beam.x)
nlcool_xsuite.lattice.maps._FIT_COST = 1e5
nc.track(line, beam := nc.annulus(line, 1e-6, 256), 50, maps=True)
print(*beam.x * 1e-4)  # Each build has a fit of its own.
"""
# Steps 48 particles of the map, some of them unstable, and prints each one's x and step of loss.
DRIVER = """
#include <stdio.h>
int main(void) {
    static double states[2 * 48], kicks[1000], powers[] = {-1.7, -2.5, -0.5};
    static int64_t offsets[6], lost[48];
    for (int i = 0; i < 48; i++) states[i] = i < 40 ? 0.001 * i : 0.02 * i, lost[i] = ALIVE;
    for (int n = 0; n < 1000; n++) kicks[n] = 1e-5 * (n % 7);
    advance_blocks(48 / block_size(), 0, 1000, powers, kicks, offsets, states, lost);
    for (int i = 0; i < 48; i++) printf("%.17g %lld\\n", states[i], (long long) lost[i]);
}
"""


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"{' and '.join(missing)} not installed")


@pytest.mark.long
@pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="needs Linux on x86"
)
def test_narrower_x86_vectors_agree():
    builds = ["-march=native", "-march=x86-64"]
    if "avx512f" in Path("/proc/cpuinfo").read_text():
        builds.append("-march=native -mno-avx512f")
    native, *narrower = (
        np.array(python(RUN_MODELS, NLCOOL_CFLAGS=flags).split(), float) for flags in builds
    )
    np.testing.assert_allclose(narrower, [native] * len(narrower), rtol=0, atol=1e-9)


@pytest.mark.long
@needs("aarch64-linux-gnu-gcc", "qemu-aarch64")
def test_arm_under_emulation_agrees_with_numpy(tmp_path):
    defines = "-DXO_CONTEXT_CPU", "-DXO_CONTEXT_CPU_SERIAL"
    compiler = ["aarch64-linux-gnu-gcc", "-O1", "-std=c99", *defines, *INCLUDES]
    for name, program in PROGRAMS.items():
        source = "#include <math.h>\n#include <stdint.h>\n" + program.source("advance.h") + DRIVER
        (tmp_path / "kernel.c").write_text(source)
        flags = ["-O3"] if name == "map" else []  # The one that runs is built as users build it.
        command = [*compiler, *flags, "-static", "kernel.c", "-o", name, "-lm"]
        subprocess.run(command, cwd=tmp_path, check=True)
    (tmp_path / "kernel.c").write_text("#include <math.h>\n#include <stdint.h>\n" + kernel.SOURCE)
    subprocess.run([*compiler, "-c", "kernel.c"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(["qemu-aarch64", tmp_path / "map"], text=True)
    found_x, found_loss = np.array(printed.split(), float).reshape(48, 2).T

    index = np.arange(48)
    x, last, loss = np.where(index < 40, 0.001, 0.02) * index, np.zeros(48), np.full(48, ALIVE)
    for n in range(1000):
        stepped = x * (-1.7 - 2.5 * x - 0.5 * x**2) + 1e-5 * (n % 7) - last
        x, last = np.where(loss == ALIVE, stepped, x), x
        loss[(loss == ALIVE) & (np.abs(x) >= 2)] = n
    assert np.count_nonzero(loss < ALIVE) == 8
    np.testing.assert_array_equal(found_loss, loss)
    np.testing.assert_allclose(found_x, x, atol=1e-9)


def nvrtc_compile(source):
    """The PTX, from the compiler that CuPy uses."""
    (path,) = Path(next(iter(nvidia.cuda_nvrtc.__path__)), "lib").glob("libnvrtc.so*")
    for builtins in path.parent.glob("libnvrtc-builtins.so*"):
        ctypes.CDLL(str(builtins), ctypes.RTLD_GLOBAL)
    nvrtc, program, size = ctypes.CDLL(str(path)), ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    flags = "-w", "-DXO_CONTEXT_CUDA", "--device-as-default-execution-space"  # As CuPy has it.
    options = [each.encode() for each in (*flags, *INCLUDES)]
    status = nvrtc.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*options)
    )
    part = "ProgramLog" if status else "PTX"
    getattr(nvrtc, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
    getattr(nvrtc, f"nvrtcGet{part}")(program, text := ctypes.create_string_buffer(size.value))
    assert status == 0, text.value.decode()
    return text.value.decode()


@pytest.mark.parametrize("name", ["elements", "lattice", *PROGRAMS])
def test_cuda_source_compiles(name):
    """Which needs no device."""
    if name == "elements":
        kinds = nc.CoolingDipole, nc.OneTurnMap, SimpleRing, Trombone, TuneModulator
        structs = sort_classes([kind._XoStruct for kind in kinds])
        sources, entry = sources_from_classes(structs), "CoolingDipole_track_particles"
    elif name == "lattice":
        sources, entry = [kernel.SOURCE], "walk"
    else:
        sources, entry = [PROGRAMS[name].source("advance.h")], "advance_blocks"
    source, _ = _concatenate_sources([*cudaheader, *sources], [_handle_per_particle_blocks])
    assert f".entry {entry}" in nvrtc_compile(
        specialize_source(f'extern "C" {{\n{source}\n}}', "cuda")
    )
