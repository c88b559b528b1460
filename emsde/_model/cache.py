"""Keeps what is slow to derive from a model, such as its surfaces and its compiled steps."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Entry = TypeVar("Entry")

_MOST_ENTRIES = 256


class Cache:
    """Threads that race may both make a value, which does no harm. A full cache starts again empty."""

    def __init__(self) -> None:
        self._values: dict[Hashable, object] = {}

    def get(self, key: Hashable, make: Callable[[], Entry]) -> Entry:
        value = self._values.get(key)
        if value is None:
            value = make()
            if len(self._values) >= _MOST_ENTRIES:
                self._values.clear()
            self._values[key] = value
        return cast(Entry, value)
