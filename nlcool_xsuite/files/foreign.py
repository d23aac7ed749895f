"""Formats that we do not read, recognised so that the refusal can name a way forward."""

import re
from pathlib import Path

from ..base.exceptions import FileError

_TO_MADX = "export it as a MAD-X sequence, or give its Twiss numbers to --lattice simple"
_WORKBOOK = "a spreadsheet workbook; save the sheet as CSV"
_BPM = (
    "turn-by-turn BPM data, which is the beam's centroid and not its particles; give it to "
    "nlcool shot as --pickup, and the kick here with --kick"
)
_TWISS = (
    "a Twiss table, which holds optics but no ring to track and no particles; give its tunes, β "
    "and detuning to --lattice simple, or load the MAD-X files that made it"
)
_BY_SUFFIX = {
    ".py": "a program, which is not run; save its line with to_json",
    **dict.fromkeys((".xlsx", ".xls", ".xlsm", ".ods", ".numbers"), _WORKBOOK),
    **dict.fromkeys((".mat", ".m", ".repr"), f"a pyAT or MATLAB file; {_TO_MADX}"),
    **dict.fromkeys((".lte", ".ele"), f"an elegant file; {_TO_MADX}"),
    **dict.fromkeys((".bmad", ".sad"), f"a Bmad or SAD lattice; {_TO_MADX}"),
    **dict.fromkeys(
        (".pkl", ".pickle"), "a pickle, which is never loaded; save it as JSON or .npz"
    ),
    ".root": "a ROOT file; save the particles as Parquet or CSV",
}
_BY_CONTENT = {
    rb"\AMATLAB ": _BY_SUFFIX[".mat"],
    rb"\A\xd0\xcf\x11\xe0|\APK\x03\x04.{0,2000}?(\[Content_Types\]\.xml|opendocument)": _WORKBOOK,
    rb'"atjson"|"PassMethod"': f"a pyAT lattice; {_TO_MADX}",
    rb"&run_setup|:\s*(CSBEND|CSRCSBEND|KQUAD|KSEXT|RFCA|DRIF|EDRIFT)\b": _BY_SUFFIX[".lte"],
    rb"(?i)parameter\s*\[\s*(geometry|e_tot|p0c)\s*\]": _BY_SUFFIX[".bmad"],
    rb"PositionsConcentratedAndSorted|#SDDSASCIIFORMAT|\n\*[^\n]*\bBPM\w*\s": _BPM,
    rb'(?i)(\A|\n)\*[^\n]*\bBETX\b|\n@\s+TYPE\s+\S+\s+"TWISS"|"betx"\s*:\s*\[': _TWISS,
}


def refuse_by_suffix(path: Path) -> None:
    if found := _BY_SUFFIX.get(path.suffix.lower()):
        raise FileError(f"{path} is {found}")


def refuse_foreign(path: Path, data: bytes) -> None:
    head = re.sub(rb"(?m)^\s*!.*$", b"", data[:65536])
    for pattern, found in _BY_CONTENT.items():
        if re.search(pattern, head, re.DOTALL):
            raise FileError(f"{path} is {found}")
