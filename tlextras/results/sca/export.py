"""An SCA fit in other forms: as labelled arrays, and as TensorLy's PARAFAC2."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl
from tensorly.parafac2_tensor import Parafac2Tensor

from ...backend import HOST, Array, Tensor, compiled, fetch, on_host, to_host
from ...data.labels import Labels, unused
from ...tenalg.linalg import polar, row_norms, symmetric_root
from ...updates.sca.sca_t3 import VARIANTS
from ..fit import Labelled


def labelled_arrays(fit: Any) -> tuple[Labelled, Labelled]:
    """Return the variables and the coordinates of an `SCAFit`."""
    variables = _variables(fit)
    lengths = fit.scores and [len(each) for each in fit.scores]
    about = fit.labels, lengths, fit.row_labels, fit._spline_times()
    return variables, coordinates_of(variables, *about)


def coordinates_of(
    variables: Labelled,
    labels: Labels,
    lengths: Sequence[int] | None,
    row_labels: Sequence[Array | None],
    times: Sequence[Array] | None,
) -> Labelled:
    """Label the variables, the sets, and the rows if the sets have ``lengths``."""
    _, columns, names = labels.levels
    coordinates: Labelled = {"variable": ("variable", columns), "set": ("set", names)}
    positions = {
        "variable": np.arange(variables["loadings"][1].shape[-2]),
        "set": np.arange(len(row_labels)),
    }
    if lengths is not None:
        positions["row"] = np.concatenate([*map(np.arange, lengths)])
        owners = positions["set"] if names is None else names
        coordinates["set_of_row"] = ("row", np.repeat(owners, lengths))
        for name, vectors in (("row_label", row_labels), ("row_time", times or ())):
            if (joined := _joined(vectors)) is not None:
                coordinates[name] = ("row", joined)
    own = coordinates | {"row": coordinates.get("row_label", ("row", None))}
    for dim, given in zip(("row", "variable", "set"), labels.names, strict=True):
        if given and given != dim and dim in positions:
            axes = (np.atleast_1d(each) for each, _ in variables.values())
            taken = {*variables, *coordinates, *np.concatenate([*axes])}
            levels = positions[dim] if own[dim][1] is None else own[dim][1]
            coordinates[unused(given, taken)] = dim, levels
    return coordinates


def _variables(fit: Any) -> Labelled:
    has_core = VARIANTS[fit.model].has_core
    modes = ("score_component", "variable_component", "set_component")
    p, q, r = modes if has_core else ("component",) * 3
    variables: Labelled = {
        "loadings": (("variable", q), fit.loadings),
        "set_weights": (("set", r), fit.set_weights),
        "fit_per_set": ("set", fit.fit_per_set),
        "fit_per_term": (modes if has_core else p, fit._term_percents()),
    }
    if has_core:
        variables["core"] = (modes, fit.core)
    pairs = "set", q, f"other_{q}"
    variables["score_covariances"] = ("set", p, f"other_{p}"), fit.score_covariances
    for name, array in fit._component_moments().items():
        variables[name] = pairs[: array.ndim], array
    if fit.sum_of_squares_per_set is not None:
        variables["fit_per_component"] = ("set", q), fit.fit_per_component
    if fit.centred:
        variables["means"] = ("set", "variable"), fit.means
    if fit.scores is not None:
        variables["scores"] = ("row", p), np.vstack([*map(to_host, fit.scores)])
        variables["time_courses"] = ("row", q), np.vstack(fit._time_courses())
    return variables


def _joined(vectors: Any) -> Array | None:
    """Join a vector for each set, if all have one of the same kind."""
    kinds = {None if each is None else each.dtype.kind for each in vectors}
    return None if None in kinds or len(kinds) != 1 else np.concatenate(vectors)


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
