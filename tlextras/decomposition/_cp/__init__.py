"""The CP (PARAFAC) model."""
