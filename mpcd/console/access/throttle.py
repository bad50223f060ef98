"""Slow down the guessing of a password."""

import math
import threading
import time
from collections.abc import Callable

MOST_GUESSES = 5
WINDOW_S = 60
"""Long enough to make guessing hopeless, and short enough for an operator who mistyped."""


class Throttle:
    """Counts each client's distinct wrong guesses, so an outdated script locks nobody out."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._guessed: dict[tuple[str, int], float] = {}
        self._turn = threading.Lock()

    def wait_s(self, client: str, guess: str, *, right: bool) -> int:
        """Note an attempt. If the client must wait, do not tell it whether it was right."""
        with self._turn:
            now = self._clock()
            self._guessed = {key: at for key, at in self._guessed.items() if now - at < WINDOW_S}
            times = [at for (who, _), at in self._guessed.items() if who == client]
            if len(times) >= MOST_GUESSES:
                return math.ceil(min(times) + WINDOW_S - now)
            if not right:
                self._guessed.setdefault((client, hash(guess)), now)
            return 0
