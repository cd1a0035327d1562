"""
CP with smooth components
=========================

If one mode has times, its components can be made splines. They then follow less noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import bspline_basis, parafac, parafac_spline

rng, times = np.random.default_rng(0), np.linspace(0, 1, 40)
bell = np.exp(-30 * (times - 0.4) ** 2)
signal = np.einsum("i,j,k->ijk", rng.uniform(1, 2, 6), rng.uniform(1, 2, 5), bell)
tensor = tl.tensor(signal + rng.normal(0, 2, signal.shape))

fits = {
    "plain": parafac(tensor, 1),
    "smooth": parafac_spline(tensor, 1, 2, bspline_basis(times, n_knots=6)),
}

plt.plot(times, signal.mean((0, 1)), "k", label="true")
for name, cp in fits.items():
    plt.plot(times, tl.to_numpy(tl.cp_to_tensor(cp)).mean((0, 1)), label=name)
plt.xlabel("time")
plt.legend()
plt.show()
