"""CP with offsets: how immune cells respond to variants of IL-2."""

from functools import partial

import xarray as xr
from tensorly.datasets import load_IL2data

import tlextras as tlx

il2 = load_IL2data()  # some of its cells are missing
levels = dict(zip(["ligand", "hour", "dose", "cell"], il2.ticks, strict=True))
levels["dose"] = levels["dose"].round(4)
X = xr.DataArray(il2.tensor, levels, list(levels)).sortby(["hour", "dose"])

# A baseline for each type of cell at each hour, whatever the ligand and its dose.
fitter = partial(
    tlx.parafac,
    rank=2,
    offsets=[("hour", "cell")],
    constraints={"cell": tlx.Orthogonal()},
)
fit = fitter(X, random_state=0)

# Each refit starts from the solution, which is quick and keeps to the same minimum.
intervals = tlx.selection.bootstrap(
    partial(fitter, init=fit), X, mode="ligand", n_resamples=50, random_state=0
)

tlx.plot.components(fit, intervals=intervals)
tlx.plot.offsets(fit)
