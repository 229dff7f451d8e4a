"""How long to wait before trying a lost connection or device again."""


class Backoff:
    """Delays that double from `first` up to `longest` seconds."""

    def __init__(self, first: float = 0.1, longest: float = 5.0) -> None:
        self._first = self._delay = first
        self._longest = longest

    def next_delay(self) -> float:
        delay, self._delay = self._delay, min(2 * self._delay, self._longest)
        return delay

    def reset(self) -> None:
        self._delay = self._first
