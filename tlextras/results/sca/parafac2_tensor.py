"""An SCA-PF2 fit in TensorLy's form, X_k = P_k H diag(a_k) C'."""

from typing import Any

import numpy as np
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from ...backend import HOST, Tensor, compiled, fetch, on_host
from ...tenalg.linalg import row_norms, symmetric_root
from ...tenalg.orthonormal import polar


def as_parafac2_tensor(fit: Any) -> Parafac2Tensor:
    """Return the model in the input's units. Each factor has columns of length one."""
    parts, place = fit.parts(), fit.placement
    root = HOST.run(symmetric_root, fetch(fit.score_covariances).mean(0))
    weights = parts.weights * np.sqrt(fit.n_obs)[:, None]
    factors = weights, root, parts.loadings * fetch(fit.scales)[:, None]
    lengths = [row_norms(each.T) for each in factors]
    pairs = zip(factors, lengths, strict=True)
    units = [each / np.where(length > 0, length, 1) for each, length in pairs]
    site = place.for_work(sum(fit.n_obs) * len(root))
    sets = zip(fit.scores, fit.mask or [None] * len(weights), strict=True)
    projections = [site.run(_projection, a, mask, root) for a, mask in sets]
    # TensorLy checks the projections more strictly than float32 allows.
    with on_host():
        found = Parafac2Tensor((None, units, [np.eye(len(root))] * len(weights)))
    found.shape = tuple((len(each), len(parts.loadings)) for each in projections)
    found.weights = place.put(np.prod(lengths, 0))
    found.factors, found.projections = (
        [*map(place.put, a)] for a in (units, projections)
    )
    return found


@compiled
def _projection(scores: Tensor, mask: Tensor | None, root: Tensor) -> Tensor:
    """Return the P_k for which P_k H is nearest to the scores of the rows with data."""
    if mask is not None:
        scores = tl.where(mask.any(1)[:, None], scores, 0.0)
    return polar(scores @ root)
