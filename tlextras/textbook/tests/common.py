import numpy as np
import tensorly as tl
from scipy.optimize import least_squares

RANKS = {"cp": 2, "tucker": [2, 3, 2]}
INTEGERS = np.einsum("i,j,k->ijk", [1, 2, 3], [2, 1, 4, 3], 1 + np.arange(8) ** 2)
SEEN = np.indices(INTEGERS.shape).sum(0) % 7 > 0
GAPPY = np.where(SEEN, INTEGERS, np.nan)


def as_tensor(array):
    return tl.tensor(array, dtype=tl.backend.float64)


def draw(kind, shape, rng):
    """Return a core and factors. That of CP is the superidentity."""
    core = rng.normal(size=RANKS["tucker"])
    if kind == "cp":
        core = np.einsum("pq,qr->pqr", np.eye(2), np.eye(2))
    return core, [rng.normal(size=size) for size in zip(shape, core.shape, strict=True)]


def values(core, factors):
    return np.einsum("pqr,ip,jq,kr->ijk", core, *factors)


def to_array(kind, decomposition):
    expand = tl.cp_to_tensor if kind == "cp" else tl.tucker_to_tensor
    return tl.to_numpy(expand(decomposition))


def minimise(residuals, start, lower=-np.inf):
    """Return the least sum of squares that SciPy finds from a list of arrays."""
    ends = np.cumsum([each.size for each in start])

    def flat(vector):
        pairs = zip(np.split(vector, ends[:-1]), start, strict=True)
        return residuals(*(part.reshape(like.shape) for part, like in pairs)).ravel()

    point = np.concatenate([each.ravel() for each in start])
    return 2 * least_squares(flat, point, bounds=(lower, np.inf), ftol=1e-13).cost
