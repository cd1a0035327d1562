"""Turn a long table into a labelled array, or into sets."""

from .arranging import to_sets, to_tensor

__all__ = ["to_sets", "to_tensor"]
