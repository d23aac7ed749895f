"""What is said of a study's keys: in the flags' help, in `help(Study)` and in the manual."""

from typing import Any, NamedTuple

from pydantic import Field
from pydantic.fields import FieldInfo

_UNITS = {
    **{"M": "m", "M^1.5": "m^1.5", "EV": "eV", "S": "s", "1/S": "1/s", "SIGMA": "σ"},
    **{"RAD": "rad", "RAD/M": "rad/turn/m", "SIZE": "σ, m or rad", "LOW:HIGH": "Hz"},
    **{"TURNS": "turns or s", "PERIOD": "turns, s or Hz", "TUNE": "tune or Hz", "DQ": "tune"},
    **{"RATE": "tune/turn or Hz/s", "SHARE": "1 or %"},
}
"""By the placeholder that a flag has in the help."""


def option(
    group: str, metavar: str, text: str, default: Any = None, unset: str = "none", **bounds: Any
) -> Any:
    """A field of `Study`. `unset` tells what holds if it has no default and is given no value."""
    extra: dict[str, Any] = {"group": group, "metavar": metavar, "unset": unset}
    return Field(default, description=text, json_schema_extra=extra, **bounds)


class Key(NamedTuple):
    name: str
    group: str
    metavar: str
    """Empty for a switch."""
    meaning: str
    unit: str
    default: str

    @staticmethod
    def of(name: str, field: FieldInfo) -> "Key":
        extra: Any = field.json_schema_extra
        value = field.default
        if isinstance(value, bool):
            default = "on" if value else "off"
        elif value in (None, {}, []):
            default = extra["unset"]
        else:
            default = f"{value:g}" if isinstance(value, int | float) else "".join(value)
        unit = _UNITS.get(extra["metavar"], "")
        return Key(name, extra["group"], extra["metavar"], field.description or "", unit, default)

    def __str__(self) -> str:
        """As an argument in a docstring."""
        unit = f" [{self.unit}]" if self.unit else ""
        return f"{self.name}: {self.meaning[:-1]}{unit}. By default: {self.default}."
