"""A sequence that is extended without being copied, so that adding N shadows one by one takes O(N) steps."""

from __future__ import annotations

import threading
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T", bound=Hashable)

_LOCK = threading.Lock()


class Chain(Sequence[T]):
    """An immutable view of the start of a list that only grows, and that longer chains may share."""

    def __init__(self, items: list[T], places: dict[Any, int]):
        self._items, self._places, self._length = items, places, len(items)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        places = range(self._length)[index]
        return self._items[places] if isinstance(places, int) else [self._items[place] for place in places]

    def __iter__(self) -> Iterator[T]:
        return islice(self._items, self._length)

    def __contains__(self, item: object) -> bool:
        return self._places.get(item, self._length) < self._length

    def _extended(self, items: Iterable[T]) -> Chain[T]:
        for item in items:
            self._places.setdefault(item, len(self._items))
            self._items.append(item)
        return Chain(self._items, self._places)


def chained(a: Collection[T], b: Collection[T]) -> Chain[T]:
    """The items of the longer, then those of the shorter. A chain is copied only when it forks."""
    if len(a) < len(b):
        a, b = b, a
    with _LOCK:
        if isinstance(a, Chain) and len(a) == len(a._items):
            return a._extended(b)
    return Chain[T]([], {})._extended([*a, *b])
