"""Maps the old indices of channels or links to their new ones, after their list has changed."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Self, TypeVar

_T = TypeVar("_T")


class Reindexing:
    def __init__(self, origins: Sequence[int | None]) -> None:
        self.origins = origins
        """For each entry of the new list: its index in the old list, or None."""
        self.to = {old: new for new, old in enumerate(origins) if old is not None}
        """The new index of each that was kept, by its old one."""

    @classmethod
    def between(cls, old: Iterable[Hashable], new: Iterable[Hashable]) -> Self:
        indices = {key: index for index, key in enumerate(old)}
        return cls([indices.get(key) for key in new])

    def keeps(self, count: int) -> bool:
        """Whether the old list, which had `count` entries, was at most reordered."""
        return len(self.to) == len(self.origins) == count

    def index(self, old: int | None) -> int | None:
        return None if old is None else self.to.get(old)

    def rows(self, old: Sequence[_T], fresh: Sequence[_T]) -> list[_T]:
        """A copy of the old entry for each that was kept, and the fresh one for the others."""
        pairs = zip(self.origins, fresh, strict=True)
        return [new if origin is None else deepcopy(old[origin]) for origin, new in pairs]

    def keyed(self, old: Mapping[int, _T]) -> dict[int, _T]:
        return {self.to[index]: deepcopy(each) for index, each in old.items() if index in self.to}
