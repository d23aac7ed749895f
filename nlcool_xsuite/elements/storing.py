"""What the elements share: where their C is, and how they are saved."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..base import checks

SOURCES = Path(__file__).parent / "elements_src"


def stored_fields(stored: dict[str, Any], what: str, version: int) -> dict[str, Any]:
    """An element's constructor arguments, out of its dictionary."""
    checks.check_version(what, stored.get("format_version"), version)
    return {key: stored[key] for key in stored.keys() - {"__class__", "format_version"}}


class StoredFields:
    """For an element that is no more than its fields."""

    format_version: ClassVar[int] = 1
    _xofields: ClassVar[dict[str, Any]]

    def to_dict(self, copy_to_cpu: bool = True) -> dict[str, Any]:
        fields = {name: np.asarray(getattr(self, name)).tolist() for name in self._xofields}
        return {"__class__": type(self).__name__, "format_version": self.format_version, **fields}

    @classmethod
    def from_dict(cls, dct: dict[str, Any], **placement: Any) -> Any:
        return cls(**stored_fields(dct, f"the {cls.__name__}", cls.format_version), **placement)
