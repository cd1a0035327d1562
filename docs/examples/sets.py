"""Several sets: how antibody responses covary in five groups of patients."""

import pandas as pd
from tensorly.datasets import load_covid19_serology

import tlextras as tlx

serology = load_covid19_serology()
groups, antigens, receptors = serology.ticks
names = [f"{antigen} {receptor}" for antigen in antigens[:3] for receptor in receptors]
table = pd.DataFrame(serology.tensor[:, :3].reshape(-1, 33), columns=names)
sets = tlx.tables.to_sets(table.assign(group=groups), by="group")  # of 7 to 196 rows

# The simplest model that predicts well and has stable loadings.
sisters = ("ecp", "ind", "pf2", "p")
models = [{"model": model, "rank": q} for model in sisters for q in (1, 2, 3)]
models += [{"model": "t3", "rank": (q, q, 2)} for q in (2, 3)]
quick = {"n_folds": 5, "n_splits": 5, "n_starts": 1, "tol": 1e-6, "random_state": 0}
found = tlx.selection.compare(
    tlx.sca, sets, models, criteria="thresholds", scale=True, ridge=0.01, **quick
)
print(found.to_frame())

# The model that we report gets the full search.
fit = tlx.sca(sets, **found.best_rank, scale=True, random_state=0)
fit = tlx.rotation.orthomax(fit, random_state=0)
print(fit, fit.to_xarray()["component_variances"].to_pandas(), sep="\n")

tlx.plot.selection(found)
tlx.plot.loadings(fit)
tlx.plot.core(fit)
tlx.plot.set_weights(fit)
