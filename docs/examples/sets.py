"""SCA-T3: how antibody responses covary in five groups of patients."""

import pandas as pd
from tensorly.datasets import load_covid19_serology

import tlextras as tlx

serology = load_covid19_serology()
groups, _, receptors = serology.ticks
spike = pd.DataFrame(serology.tensor[:, 0], columns=receptors).assign(group=groups)

sets = tlx.tables.to_sets(spike, by="group")  # from 7 to 196 rows
fit = tlx.rotation.orthomax(tlx.sca(sets, (3, 3, 2), random_state=0), random_state=0)

tlx.plot.loadings(fit)
tlx.plot.core(fit)
tlx.plot.set_weights(fit)
