"""What a sweep costs, and whether that is enough to keep a device busy."""

from dataclasses import dataclass

# All are in multiply-adds of a matrix product, which two cores take 30 billion of in a
# second. An estimate need only be right within a factor of about two.
_WORTH_A_LAUNCH = 1_250_000  # 40 microseconds, of which a launch takes about ten
CELL = 50  # of a working array, which a sweep passes over several times
DECOMPOSITION = 50_000  # of one small matrix in a batch


@dataclass(frozen=True)
class Cost:
    """An estimate of one start's arithmetic, and of the operations of a whole batch."""

    arithmetic: float = 0
    launches: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.arithmetic + other.arithmetic, self.launches + other.launches)

    def __rmul__(self, count: float) -> "Cost":
        return Cost(count * self.arithmetic, count * self.launches)

    def is_worth_launching(self, n_starts: int) -> bool:
        """Tell whether the host would take much longer than the launches do."""
        return n_starts * self.arithmetic >= _WORTH_A_LAUNCH * self.launches
