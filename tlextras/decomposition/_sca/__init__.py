"""Simultaneous component analysis of several sets with the same variables."""
