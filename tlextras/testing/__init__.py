"""Tools for people who extend tlextras.

`check_constraint` needs nothing more. `tlextras.testing.strategies` needs Hypothesis.
"""

from .contract import check_constraint

__all__ = ["check_constraint"]
