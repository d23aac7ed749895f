"""Time and peak memory of a whole run on the map, as the particles and the turns grow tenfold."""

import multiprocessing
import resource
import time

import nlcool_xsuite as nc

CASES = ((100_000, 100_000), (1_000_000, 100_000), (4096, 1_000_000), (4096, 10_000_000))


def measure(num_particles: int, num_turns: int) -> tuple[float, float, float]:
    """Seconds to make and track the beam, the process's peak memory [MiB], and the ratio."""
    simulation = nc.Simulation(nc.one_turn_map(), nc.Beam())
    simulation.run(nc.ProtocolC(0.05, t1=100))  # Loads the kernels.
    started = time.perf_counter()
    beam = simulation.particles(num_particles)
    result = simulation.run(nc.ProtocolC(0.05, t1=num_turns // 2), beam)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time.perf_counter() - started, peak, result.cooling_ratio


if __name__ == "__main__":
    print("| particles | turns | time | peak memory | ratio |")
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            seconds, peak, ratio = min(pool.apply(measure, case) for _ in range(3))
        print(f"| {case[0]:,} | {case[1]:,} | {seconds:.2f} s | {peak:,.0f} MiB | {ratio:.3f} |")
