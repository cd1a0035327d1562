"""The numbers behind those plots that draw more than a fit holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import metrics
from ..backend import Array, to_host
from ..data.checks import check_integer, is_sequence
from ..data.labels import Labels
from ..decomposition import CPFit, Fit, SCAFit, TensorFit, TuckerFit
from ..exceptions import optional
from ..results.fit import check_fit
from ..tenalg.linalg import largest_entry_signs
from ..updates.sca.sca_t3 import VARIANTS


def mode_labels(fit: Any) -> Labels:
    """Return the labels of a fit, with names for the modes of an SCA core."""
    if isinstance(fit, SCAFit):
        return replace(fit.labels, names=("score", "variable", "set"))
    return fit.labels


def has_core(fit: Any) -> bool:
    """Tell whether a model links its components by a free core."""
    return isinstance(fit, TuckerFit) or (
        isinstance(fit, SCAFit) and VARIANTS[fit.model].has_core
    )


class Joint(NamedTuple):
    """The levels of two modes on common axes, and the percentage that each holds."""

    modes: tuple[int, ...]
    clouds: list[Array]
    shares: Array
    title: str


def joint_coordinates(fit: Any, modes: Any, component: int) -> Joint:
    """Split the part of a model that links two modes evenly between them."""
    labels = mode_labels(fit)
    pair = labels.modes(modes, "modes")
    has_rows = isinstance(fit, SCAFit) and 0 in pair
    if not is_sequence(modes) or len(pair) != 2 or has_rows:
        raise ValueError(
            f"modes must be two modes, and for SCA (1, 2), but is {modes!r}."
        )
    if isinstance(fit, SCAFit):
        parts = fit.parts()
        links, factors = parts.core, [parts.core, parts.loadings, parts.weights]
    else:
        links, factors = fit._arrays()
    title = " and ".join(map(labels.name, pair))
    if has_core(fit):
        others = [mode for mode in range(links.ndim) if mode not in pair]
        component = check_integer(
            component, "component", 0, min(links.shape[m] for m in others) - 1
        )
        index = [slice(None) if m in pair else component for m in range(links.ndim)]
        links = links[*index]
        of = " and ".join(map(labels.name, others))
        title += f", for component {component} of {of}"
    elif isinstance(fit, CPFit):
        rest = (factor for mode, factor in enumerate(factors) if mode not in pair)
        links = np.diag(links * np.prod([largest_entry_signs(f.T) for f in rest], 0))
    else:
        links = links.sum(0)
    (first, upper), (second, lower) = (np.linalg.qr(factors[mode]) for mode in pair)
    left, values, right = np.linalg.svd(upper @ links @ lower.T, full_matrices=False)
    balance = (len(first) / len(second)) ** 0.25
    roots = np.sqrt(values)
    clouds = [first @ left * roots * balance, second @ right.T * roots / balance]
    clouds = [np.pad(cloud, ((0, 0), (0, 1)))[:, :2] for cloud in clouds]
    shares = 100 * np.append(values, 0) ** 2 / ((values**2).sum() or 1)
    return Joint(pair, clouds, shares[:2], title)


def joint(fit: TensorFit | SCAFit, *, modes: Any = (1, 2), component: int = 0) -> Any:
    """Return the coordinates that `tlextras.plot.joint` draws.

    Parameters
    ----------
    fit, modes, component
        As for that plot.

    Returns
    -------
    pandas.DataFrame of shape (levels of both modes, 2)
        ``attrs["shares"]`` has the percentage on each axis.

    Examples
    --------
    >>> import tlextras as tlx
    >>> tlx.tables.joint(tlx.simulate.tucker((8, 7, 6), (3, 2, 2)).truth).shape
    (13, 2)
    """
    check_fit(fit)
    found, labels = joint_coordinates(fit, modes, component), mode_labels(fit)
    pandas = optional("pandas", "tables")
    parts, axes = {}, ["axis 1", "axis 2"]
    for mode, cloud in zip(found.modes, found.clouds, strict=True):
        parts[labels.name(mode)] = pandas.DataFrame(cloud, labels.levels[mode], axes)
    frame = pandas.concat(parts, names=["mode", "level"])
    frame.attrs["shares"] = found.shares.tolist()
    return frame


def fit_per_level(
    data: Any, fit: TensorFit | SCAFit, mode: int | str, *, net: bool = False
) -> Any:
    """Return `tlextras.metrics.fit_per_level` with the labels of the levels.

    Parameters
    ----------
    data, fit, mode, net
        As for that function.

    Returns
    -------
    pandas.Series of shape (I_mode,)

    Examples
    --------
    >>> import tlextras as tlx
    >>> made = tlx.simulate.cp((8, 7, 6), 2)
    >>> tlx.tables.fit_per_level(made.data, made.truth, 2).index.name
    'mode_2'
    """
    values = to_host(metrics.fit_per_level(data, fit, mode, net=net))
    at, name = fit.labels.mode(mode, "mode"), "net_" * net + "fit_percent"
    pandas = optional("pandas", "tables")
    series = pandas.Series(values, fit.labels.levels[at], name=name)
    return series.rename_axis(fit._dims()[at])


def convergence(fit: Fit) -> Any:
    """Return the loss of every start after each sweep.

    Parameters
    ----------
    fit : CPFit, TuckerFit or SCAFit

    Returns
    -------
    pandas.DataFrame of shape (most sweeps, starts)
        NaN where a start had ended.

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((8, 7, 6), 2, noise=0.1, random_state=0).data
    >>> tlx.tables.convergence(tlx.parafac(X, 2, n_starts=3)).shape[1]
    3
    """
    check_fit(fit)
    frame = optional("pandas", "tables").DataFrame(fit.start_histories).T
    frame.index += 1
    return frame.rename_axis(index="sweep", columns="start")
