"""Steps that PyTorch can take in one operation.

Each of its operations has a fixed cost, on a GPU a launch, that outweighs the
arithmetic of a small array. JAX fuses by itself, and NumPy's fixed cost is low.
"""

from .arrays import Tensor, library_of


def plus_product(base: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return ``base + first * second``."""
    if library_of(base) == "pytorch":
        return base.addcmul(first, second)
    return base + first * second


def minus_product(base: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return ``base - first * second``."""
    if library_of(base) == "pytorch":
        return base.addcmul(first, second, value=-1)
    return base - first * second


def over_root(squares: Tensor) -> Tensor:
    """Return one over the square roots."""
    return squares.rsqrt() if library_of(squares) == "pytorch" else 1 / squares**0.5
