"""Steps that PyTorch can take in one operation.

Each of its operations has a fixed cost, on a GPU a launch, that outweighs the
arithmetic of a small array. JAX fuses by itself, and NumPy's fixed cost is low.
"""

from operator import iadd, isub

from .arrays import Tensor, library_of


def plus_product(base: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Return ``base + first * second``."""
    if library_of(base) == "pytorch":
        return base.addcmul(first, second)
    return base + first * second


def add_product(spent: Tensor, first: Tensor, second: Tensor, sign: int = 1) -> Tensor:
    """Return ``spent + sign * first * second``, in the memory of a temporary."""
    if library_of(spent) == "pytorch":
        return spent.addcmul_(first, second, value=sign)
    return (iadd if sign > 0 else isub)(spent, first * second)


def over_root(squares: Tensor) -> Tensor:
    """Return one over the square roots."""
    return squares.rsqrt() if library_of(squares) == "pytorch" else 1 / squares**0.5


def permuted(tensor: Tensor, *axes: int) -> Tensor:
    """Reorder the axes, at less cost than ``tl.transpose``."""
    is_torch = library_of(tensor) == "pytorch"
    return tensor.permute(axes) if is_torch else tensor.transpose(axes)
