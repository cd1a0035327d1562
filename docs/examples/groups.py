"""A study over time with groups: how immune cells respond to variants of IL-2."""

from functools import partial

import pandas as pd
from tensorly.datasets import load_IL2data

import tlextras as tlx

# A long table, as it would come from a file. Some of its responses are missing.
il2, keys = load_IL2data(), ["ligand", "hour", "dose", "cell"]
table = pd.MultiIndex.from_product(il2.ticks, names=keys).to_frame(index=False)
table["response"] = il2.tensor.ravel()
table["valency"] = table.ligand.str.contains("Biv").map({True: "two", False: "one"})
X = tlx.tables.to_tensor(table, index=keys, values="response", coords=["valency"])

# Which baselines do the cells have, whatever the ligand and its dose?
model = partial(tlx.parafac, ridge=0.001, n_starts=5)
terms = [[], ["cell"], [("hour", "cell")]]
models = [{"rank": 2, "offsets": each} for each in terms]
found = tlx.selection.compare(model, X, models, criteria="press", random_state=0)

fitter = partial(model, **found.best_rank)
intervals = tlx.selection.bootstrap(fitter, X, mode="ligand", random_state=0)
print(found.to_frame(), intervals.to_xarray()["factor_cell_lower"].to_pandas())

tlx.plot.components(intervals.fit, intervals=intervals, color_by="valency")
tlx.plot.offsets(intervals.fit, intervals=intervals)
