"""Numbers as people write them."""

import re

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dDqQ]|(?=[-+]\d{3}$))")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)

COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")


def to_number(text: str) -> float | None:
    """A number with a decimal point or comma, and a C or Fortran exponent. None if it is not."""
    plain = text.replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        plain = _FORTRAN_EXPONENT.sub("e", plain, count=1)
    return float(plain) if _NUMBER.fullmatch(plain) else None
