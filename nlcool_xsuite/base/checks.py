"""Checks that refuse a bad value by name."""

import math
from numbers import Real

from .exceptions import FileError, InputError


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    if (number := finite(name, value)) <= 0:
        raise InputError(f"{name} must be above zero, not {number:g}")
    return number


def non_negative(name: str, value: object) -> float:
    if (number := finite(name, value)) < 0:
        raise InputError(f"{name} must not be negative, not {number:g}")
    return number


def non_zero(name: str, value: object) -> float:
    if (number := finite(name, value)) == 0:
        raise InputError(f"{name} must not be zero")
    return number


def count(name: str, value: object, limit: float, minimum: float = 1) -> int:
    """A whole number from `minimum` to `limit`. Floats such as 1e5 are welcome."""
    number = finite(name, value)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number!r}")
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum:,.0f}, not {number:,.0f}")
    if number > limit:
        raise InputError(f"{name} is {number:,.0f}, past the limit of {limit:,.0f}; ask for less")
    return int(number)


def check_version(what: str, found: object, supported: int) -> None:
    """Refuse stored data whose `format_version` this release does not know."""
    if not (digits := str(found).removesuffix(".0")).isdecimal() or int(digits) < 1:
        raise FileError(f"{what} has no valid format_version; this release writes {supported}")
    if int(digits) > supported:
        raise FileError(
            f"{what} has format_version {found}, newer than the {supported} that this release "
            "reads; upgrade nlcool_xsuite"
        )


def plane(value: object) -> str:
    if value not in ("x", "y"):
        raise InputError(f"plane must be 'x' or 'y', not {value!r}")
    return str(value)


def sideband(value: object) -> int:
    return count("sideband", value, 1_000_000, minimum=-1_000_000)


def seed(value: object) -> int:
    return count("seed", value, 2**52, minimum=0)
