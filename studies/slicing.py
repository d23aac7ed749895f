"""A waveform that was made for FODO's slices, played by a stock Exciter in the thick ring."""

import nlcool_xsuite as nc

from .rings import ring_study

if __name__ == "__main__":
    result = nc.run_study(ring_study("fodo", particles=16, t1=10_000))
    line, beam = nc.load_line("fodo"), result.before.copy()
    before = nc.mean_action(line, beam)
    line.insert("exciter", result.waveform.exciter(bunch_length=20.0), at=0, with_progress=False)
    nc.track(line, beam, result.schedule.num_turns)
    print(f"reported {result.cooling_ratio:.4f}, thick {nc.mean_action(line, beam) / before:.4f}")
