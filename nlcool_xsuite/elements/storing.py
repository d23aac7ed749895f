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
        """The element as plain data, as in a line's JSON.

        Args:
            copy_to_cpu: Taken for Xsuite's sake, and without effect. By default True.

        Returns:
            What `from_dict` takes.
        """
        fields = {name: np.asarray(getattr(self, name)).tolist() for name in self._xofields}
        return {"__class__": type(self).__name__, "format_version": self.format_version, **fields}

    @classmethod
    def from_dict(cls, dct: dict[str, Any], **placement: Any) -> Any:
        """The inverse of `to_dict`.

        Args:
            dct: What that gave, in this release or an earlier one.
            **placement: Xsuite's `_context`, `_buffer` and `_offset`.

        Returns:
            The element.
        """
        return cls(**stored_fields(dct, f"the {cls.__name__}", cls.format_version), **placement)
