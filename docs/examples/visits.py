"""From a long table of irregular visits to groups' curves, and a subject's forecast."""

from functools import partial

import numpy as np
import pandas as pd

import tlextras as tlx

# 200 subjects come on days of their own. A drug slows the decline of every second one.
rng, keys = np.random.default_rng(0), ["id", "day"]
table = pd.DataFrame(rng.integers(0, [200, 1000], (1400, 2)), columns=keys)
table = table.drop_duplicates()
table["arm"] = np.where(table.id % 2, "drug", "control")
level, decline = rng.normal(size=(2, 200))[:, table.id]
decline = (2 + decline - (table.arm == "drug")) * (table.day / 1000) ** 2
table["memory"] = 50 + 5 * level - 6 * decline + rng.normal(0, 2, len(table))
table["seconds"] = 1.2 - 0.05 * level + 0.2 * decline + rng.normal(0, 0.05, len(table))

to_tensor = partial(tlx.tables.to_tensor, index=keys, coords=["arm"])
X = to_tensor(table.query("id > 0"))
fit = tlx.mixed_parafac(X, 2, covariates=["arm"], random_state=0)
print(fit, fit.effects, sep="\n")
tlx.plot.effects(fit)

# A subject whom the fit has not seen, from the visits of the first 400 days.
new = to_tensor(table.query("id == 0 and day < 400"))
found = fit.predict(new, at={"day": np.linspace(0, 1200, 50)})
tlx.plot.prediction(found, 0)
