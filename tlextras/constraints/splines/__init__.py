"""Smooth and monotone components: their bases, their updates and their smoothness."""
