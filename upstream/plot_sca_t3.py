"""
Simultaneous component analysis by Tucker3
==========================================

SCA-T3 fits matrices that share their columns, but not their rows. They get the same
loadings, and a few weights tell how the covariances of each one's components differ.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import sca_t3, sca_t3_to_slices

rng = np.random.default_rng(0)
loadings, spreads = np.linalg.qr(rng.normal(size=(6, 2)))[0], np.linspace(0.5, 3, 8)
slices = []
for spread in spreads:  # of the second component, in sets of different sizes
    scores = rng.normal(0, [2, spread], (rng.integers(100, 200), 2))
    noise = rng.normal(0, 0.2, (len(scores), 6))
    slices.append(tl.tensor(scores @ loadings.T + noise))

models = sca_t3_to_slices(sca_t3(slices, rank=(2, 2, 2)))

fitted = [(tl.to_numpy(model) @ loadings[:, 1]).std() for model in models]
plt.plot(spreads, spreads, "k-", label="true")
plt.plot(spreads, fitted, "o", label="fitted")
plt.ylabel("standard deviation of the second component")
plt.legend()
plt.show()
