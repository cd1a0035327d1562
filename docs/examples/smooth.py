"""Tucker with a smooth time mode: fluorescence during a reaction."""

from itertools import product

import numpy as np
import xarray as xr
from tensorly.datasets import load_kinetic

import tlextras as tlx

kinetic = load_kinetic()
values = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
values = np.delete(values, kinetic.outlier_measurements_idx, axis=0)
levels = dict(zip(["emission", "excitation", "minute"], kinetic.ticks[1:], strict=True))
X = xr.DataArray(values, levels, ["sample", *levels])

# The times come from the coordinate. With n_knots left out, cross-validation sets it.
options = {"constraints": {"minute": tlx.Smooth(n_knots=6)}, "n_starts": 1, "tol": 1e-6}
grid = [(n, m, m, t) for n, m, t in product((1, 2, 3, 4), (1, 2, 3), (1, 2))]
comparison = tlx.selection.compare(tlx.tucker, X, grid, random_state=0, **options)
fit = tlx.rotation.orthomax(comparison.best_fit, random_state=0)

tlx.plot.selection(comparison)
tlx.plot.components(fit)
tlx.plot.core(fit)
