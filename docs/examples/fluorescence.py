"""Fluorescence: find spoiled samples, choose the rank, and read the spectra."""

from functools import partial

import numpy as np
import xarray as xr
from tensorly.datasets import load_kinetic

import tlextras as tlx

kinetic = load_kinetic()
values = np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
modes = ["sample", "emission (nm)", "excitation (nm)", "minute"]
X = xr.DataArray(values, dict(zip(modes, kinetic.ticks, strict=True)), modes)
X = X.isel(minute=slice(2, None, 3))  # a reading a minute is enough here

# Concentrations and spectra cannot be negative, and the reaction runs smoothly.
rules = dict.fromkeys(modes[:3], tlx.NonNegative())
rules["minute"] = tlx.Smooth(n_knots=4, non_negative=True)
model = partial(tlx.parafac, constraints=rules, n_starts=3, random_state=0)

spoiled = tlx.selection.outliers(partial(model, rank=3), X, n_subsets=3, random_state=0)
clean = X.drop_sel(sample=list(spoiled.flagged))
ranks = tlx.selection.compare(model, clean, [1, 2, 3, 4], criteria="chull")
fit, fitter = ranks.best_fit, partial(model, rank=ranks.best_rank)
halves = tlx.selection.split_half(
    fitter, clean, n_splits=5, reference=fit, random_state=0
)
print(spoiled, fit, halves.to_frame(), sep="\n")

tlx.plot.outliers(spoiled)
tlx.plot.selection(ranks)
tlx.plot.components(fit)
