"""Keep a fit in one ``.npz`` file, without pickle."""

from .files import load, save

__all__ = ["load", "save"]
