"""Tucker models."""
