"""The largest problems that are accepted. Larger ones are refused before any work."""

from collections.abc import Sequence
from math import prod

MAX_ORDER = 12  # modes of an array
MAX_RANK = 1000  # components of one mode
MAX_CORE = 10**8  # entries of a core
MAX_SYSTEM = 5000  # unknowns of one dense system: free core entries, or coefficients
MAX_UNREDUCED_LEVELS = 20_000  # levels of a mode whose factor is the identity
MAX_STARTS = 100_000
MAX_CELLS = 5 * 10**8  # cells of an array that is built from a table or a file
SMALL_CELLS = 2**22  # of an array in blocks that is simply read into memory
WHOLE_CELLS = 2**25  # of an array in blocks or a sparse one that may be made whole


def is_small(cells: int) -> bool:
    """Tell whether so many cells are better held in memory than read anew."""
    return cells <= SMALL_CELLS


def fits_whole(cells: int) -> bool:
    """Tell whether so many cells may be formed from blocks or from a sparse array."""
    return cells <= WHOLE_CELLS


def check_whole(
    shape: Sequence[int],
    what: str,
    remedy: str = "Take a part of it, or if it fits in memory, pass a NumPy array.",
    allowance: int = 1,
) -> None:
    """Refuse to form a large array for data that are not held as one."""
    if not fits_whole(prod(shape) // allowance):
        raise ValueError(
            f"{what} would take {8e-9 * prod(shape):.3g} GB as a dense array of shape "
            f"{tuple(shape)}, which is not formed from blocks or sparse data. {remedy}"
        )
