"""Libraries that only some formats need."""

import importlib
from typing import Any

from ..base.exceptions import BackendError


def missing(extra: str, purpose: str) -> BackendError:
    return BackendError(
        f"{purpose} needs the extra {extra!r}; in the package's folder, run pip "
        f"install '.[{extra}]'"
    )


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing(extra, purpose) from None
