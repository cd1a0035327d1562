"""Checks, missing cells, offset terms, centring and scaling."""
