"""Choosing the pace of a join from how many groups its filter lets through."""

#: A core keeps at least this many blocks.
_LEAST_BLOCKS = 7
FASTEST = 64
#: Comparing two groups costs as much as filtering this many, for each point of a window and of a group.
_COST_OF_A_POINT = 1.0
_COST_OF_A_MEMBER = 25.0
#: The pace halves where comparing takes this share of the filter's time, and doubles below the other.
_SLOW_DOWN = 1.2
_SPEED_UP = 0.2
_GIVE_UP = 2.0


class Pacer:
    """A doubled pace halves the filter's work, and lets more through. On noise it stays at 1."""

    def __init__(self, length: int, has_limit: bool):
        self._length = length
        self._fastest = min(FASTEST, (length + 1) // (_LEAST_BLOCKS + 1))
        # With no limit, everything is in reach at first.
        self.pace = 1 << max(0, self._fastest.bit_length() - 2) if has_limit else 1
        self._wait = 0  # turns until a faster pace may be tried
        self._patience = 1

    def _even(self, filtered: int) -> float:
        """How many comparisons take as long as filtering so many pairs of groups."""
        return filtered / (self._length * _COST_OF_A_POINT + self.pace * _COST_OF_A_MEMBER)

    def budget(self, filtered: int) -> int:
        """With more comparisons than this, it is better to start again at a slower pace."""
        return int(_GIVE_UP * self._even(filtered)) if self.pace > 1 else 2**62

    def note(self, filtered: int, compared: int) -> None:
        share = compared / self._even(filtered)
        self._wait -= 1
        if share > _SLOW_DOWN and self.pace > 1:
            self.pace //= 2
            self._wait = self._patience
            self._patience *= 2
        elif share < _SPEED_UP and self._wait <= 0 and 2 * self.pace <= self._fastest:
            self.pace *= 2
