"""A value that is slow to find, and that may never be wanted."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Deferred(Generic[T]):
    """Found when it is first called or pickled. What it was found from is then let go."""

    def __init__(self, work: Callable[[], T] | None, value: Any = None) -> None:
        self._work, self._value = work, value

    def __call__(self) -> T:
        if self._work:
            self._value, self._work = self._work(), None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred, (None, self())
