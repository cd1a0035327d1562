"""
CP with offsets
===============

Ratings have no natural zero. Here each scale gets a constant, which is estimated along
with the components. The scales' means would mix it up with the mean of the signal.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac_offsets

rng = np.random.default_rng(0)
factors = [rng.normal(1, 1, (size, 2)) for size in (30, 8, 10)]
constants = np.linspace(0, 7, 8)
ratings = np.einsum("ir,jr,kr->ijk", *factors) + constants[:, None]
ratings += rng.normal(0, 0.2, ratings.shape)

cp, offsets = parafac_offsets(tl.tensor(ratings), 2, modes=[1])

plt.plot(constants, "k-", label="true constants")
plt.plot(tl.to_numpy(offsets[1]), "o", label="estimated offsets")
plt.plot(ratings.mean((0, 2)), "x", label="means")
plt.xlabel("scale")
plt.legend()
plt.show()
