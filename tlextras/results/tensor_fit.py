"""What the results of `parafac` and `tucker` share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import nan, prod
from typing import Any, cast

import numpy as np

from ..backend import Array, Placement, Tensor, fetch, to_host
from ..constraints import Constraint, Spline
from ..constraints.fixed import is_known
from ..data.checks import check_flag
from ..data.dense import Dense
from ..data.labels import unused
from ..data.large.outputs import stored_model, stored_weights
from ..data.offsets import term_shape
from ..data.traced import Traced
from . import prediction
from .diagnostics.unobserved import Support
from .factors import (
    as_rows,
    as_stored,
    identity,
    is_identity_view,
    level_squares,
    net_shares,
    placement_of,
    term_squares,
)
from .fit import Fit, Labelled, largest_terms
from .other_levels import spline_of
from .prediction import can_score, traced_scores, traced_values
from .scores import score_levels


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TensorFit(Fit):
    """What a CP and a Tucker fit share.

    Attributes
    ----------
    factors : tuple of tensors of shape (I_n, R_n)
    offsets : mapping
        ``{term: tensor}``, with one axis per mode of the term. Later terms are
        centred against earlier ones.
    offsets_identified : bool
        False where the offsets and the means of the components can trade off. The
        means are then as small as the constraints allow.
    constraints : mapping
        ``{mode: constraint}``, with the times, ``n_knots`` and ``df`` that were used. A
        list has become the one constraint that stands for it.
    offsets_loss : float or None
        The loss of the offsets alone, on which ``net_fit_percent`` rests. None without
        offsets, and if ``mask_lost``, where that percentage is NaN.
    cell_weights : tensor or None
        With all axes of the data, and length one where they were broadcast. Every sum
        of squares of this fit is weighted by them.
    """

    factors: tuple[Tensor, ...]
    offsets: Mapping[tuple[int, ...], Tensor]
    offsets_identified: bool
    constraints: Mapping[Any, Constraint]
    offsets_loss: float | None = None
    cell_weights: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return tuple(
            f if isinstance(f, int) else len(f) for f in as_stored(self.factors)
        )

    @property
    def placement(self) -> Placement:
        """The backend, precision and device of this fit's arrays."""
        return placement_of(self.factors)

    @property
    def fit_per_term(self) -> Tensor:
        """The sum of squares of each term in the observed cells, in percent of theirs.

        It has the shape of the core, or of the weights. For complete data,
        orthogonal factors and no offsets, the percentages add up to ``fit_percent``.
        """
        return self.placement.put(self._term_percents(net=False))

    @property
    def net_fit_per_term(self) -> Tensor:
        """`fit_per_term` on the base of ``net_fit_percent``.

        The part of a term that the offsets could hold as well does not count.
        """
        return self.placement.put(self._term_percents(net=True))

    def arrays(self) -> tuple[Array, list[Array]]:
        """Return float64 NumPy copies of the weights or core, and of the factors."""
        core, factors = self._arrays()
        return core, [f.copy() if is_identity_view(f) else f for f in factors]

    def _arrays(self) -> tuple[Array, list[Array]]:
        """Return `arrays`, but a large identity as a view."""
        factors = [
            identity(f) if isinstance(f, int) else to_host(f).astype(np.float64)
            for f in as_stored(self.factors)
        ]
        return to_host(self._core()).astype(np.float64), factors

    def _core(self) -> Tensor:
        raise NotImplementedError

    def _is_reduced(self, mode: int) -> bool:
        return True

    def _offset(self, term: tuple[int, ...]) -> Tensor:
        return self.offsets[term].reshape(term_shape(self.shape, term))

    def _model(self) -> tuple[Any, list[Tensor]]:
        """Return the model and its offsets, as the reductions of the data take them."""
        core, factors = self._arrays()
        return (core, as_rows(factors)), [self._offset(term) for term in self.offsets]

    def to_tensor(self) -> Tensor:
        """Return the model's values, offsets included.

        Returns
        -------
        tensor of shape (I_0, ..., I_N-1)
            For large data in blocks, a Dask array. Large sparse data refuse it.
        """
        return stored_model(self.storage, self.shape, *self._model(), self.placement)

    def curves(self, mode: int | str, times: Any) -> Tensor:
        """Evaluate the components of a smooth or monotone mode at any times.

        Without knots, a monotone component is linear between its times.

        Parameters
        ----------
        mode : int or str
        times : array of shape (T,)

        Returns
        -------
        tensor of shape (T, R)

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> X = np.einsum("i,j,k->ijk", [1, 2], [1, 3], np.arange(8.0))
        >>> fit = tlx.parafac(X, 1, constraints={2: tlx.Smooth(n_knots=2)})
        >>> (fit.curves(2, [1.5, 6.5])[:, 0] / fit.factors[2][1, 0]).round(6)
        array([1.5, 6.5])
        """
        mode = self.labels.mode(mode, "mode")
        spline = spline_of(self, mode)
        times = spline.read_new_times(times, "times")
        spline.warn_if_wild(self._level_weights(mode)[0], times)
        return self.placement.put(spline.evaluate(self._arrays()[1][mode], times))

    def transform(
        self,
        new: Any,
        *,
        mode: int | str = 0,
        shrink: bool = False,
        cell_weights: Any = None,
    ) -> Tensor:
        """Return the scores of new levels of a mode, by default by least squares.

        They are on the scale of that mode's factor, and have the same ``ridge`` and
        roughness. Offsets that vary over the mode are estimated anew for each level. Of
        its constraints, only non-negativity concerns single levels, and is applied.

        Parameters
        ----------
        new : array of the shape of the data, but with n levels in ``mode``
            NaN marks a missing cell. Labelled data may have times of their own in a
            spline mode, and with ``shrink`` may lack levels of any other.
        mode : int or str, default 0
        shrink : bool, default False
            Return posterior means instead, under a normal distribution with the mean
            and the covariances of the fitted scores. They are sensible however few
            cells a level has, but heed no constraint.
        cell_weights : array that broadcasts to ``new``, optional
            By default those of the fit, unless they vary over ``mode``.

        Returns
        -------
        tensor of shape (n, R_mode)
            If the mode is unreduced, the new slabs of the core, with the n levels
            first.

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> X = np.random.default_rng(0).random((6, 5, 4))
        >>> fit = tlx.parafac(X, 1, random_state=0)
        >>> scores = fit.transform(X[..., :2], mode=2)
        >>> np.allclose(scores, fit.factors[2][:2], atol=1e-5)
        True
        """
        mode = self.labels.mode(mode, "mode")
        shrink, traced = check_flag(shrink, "shrink"), Traced.read(new, "new")
        if traced and can_score(self, traced, mode, shrink, cell_weights):
            return self._as_scores(traced_scores(self, traced, mode), mode)
        if shrink:
            scores = prediction.shrunk_scores(self, new, mode, cell_weights)
        else:
            scores = score_levels(self, new, mode, cell_weights).scores
        return self.placement.put(self._as_scores(scores, mode))

    def _as_scores(self, scores: Array, mode: int) -> Array:
        """Give the rows of an unreduced mode the shape of its slabs of the core."""
        if self._is_reduced(mode):
            return scores
        return scores.reshape(-1, *np.delete(self._core().shape, mode).tolist())

    def inverse_transform(
        self, scores: Any, *, mode: int | str = 0, at: Any = None
    ) -> Tensor:
        """Return the model of levels that have some scores, offsets included.

        Of offsets that vary over ``mode``, every level gets the mean.

        Parameters
        ----------
        scores : array of shape (n, R_mode)
            As `transform` returns them, or rows of that mode's factor. Columns that
            are labelled with the components' numbers are matched by those.
        mode : int or str, default 0
        at : dict, optional
            ``{mode: times}``, as for `predict`.

        Returns
        -------
        tensor of the shape of the data, but with n levels in ``mode``

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> fit = tlx.parafac(np.random.default_rng(0).random((6, 5, 4)), 1)
        >>> np.allclose(fit.inverse_transform(fit.factors[0]), fit.to_tensor())
        True
        """
        mode = self.labels.mode(mode, "mode")
        if traced := Traced.read(scores, "scores"):
            return traced_values(self, traced, mode, at)
        return prediction.inverse_transform(self, scores, mode, at)

    def predict(
        self,
        new: Any,
        *,
        mode: int | str = 0,
        at: Any = None,
        level: float = 0.95,
        cell_weights: Any = None,
    ) -> prediction.Prediction:
        """Predict all cells of new or fitted levels, from those that they have.

        The scores are those of ``transform(new, shrink=True)``, so a level with few
        cells stays near the mean one. The intervals take the residuals for independent,
        with one variance, and a warning tells if those of ``new`` belie that. They
        include the uncertainty of any splines, and so widen beyond the data. They take
        the other factors for known.

        Parameters
        ----------
        new : array with n levels in ``mode``
            NaN marks a missing cell. Labelled data may lack levels of the other modes,
            and may have times of their own in a spline mode.
        mode : int or str, default 0
        at : dict, optional
            ``{mode: times}`` evaluates a spline mode there, within its interval. By
            default the other modes have the levels of the fit.
        level : float, default 0.95
            The share of new observations that the intervals are to hold.
        cell_weights : array that broadcasts to ``new``, optional
            As for `transform`. The intervals are for cells with the fit's weights, or
            where those vary over ``mode`` with their mean.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> X = np.einsum("i,j,k->ijk", [1, 2, 3], [1, 3], np.arange(8.0))
        >>> fit = tlx.parafac(X, 1, constraints={2: tlx.Smooth(n_knots=2)})
        >>> new = np.full((1, 2, 8), np.nan)
        >>> new[0, 0, 4] = 10
        >>> fit.predict(new, at={2: [1.0, 6.5]}).values[0, 0].round(3)
        array([ 2.5 , 16.25])
        """
        mode = self.labels.mode(mode, "mode")
        return prediction.predict(self, new, mode, at, level, cell_weights)

    def _n_observed(self) -> int:
        """Count the cells that the fit saw."""
        site = self.placement.for_work(prod(self.shape))
        seen = stored_weights(self.storage, self.shape, self.mask, None, site)
        return round(float(fetch(seen.sums((0,))).sum()))

    def _shapes(self) -> list[tuple[int, ...]]:
        return [self.shape]

    def _dims(self) -> list[str]:
        names = self.labels.names
        return [n or unused(f"mode_{mode}", names) for mode, n in enumerate(names)]

    def _labelled(self) -> tuple[Labelled, Labelled]:
        dims, is_cp = self._dims(), self._core().ndim == 1
        inner = [unused("component" if is_cp else f"{d}_component", dims) for d in dims]
        factors = (
            identity(f) if isinstance(f, int) else f for f in as_stored(self.factors)
        )
        triples = zip(dims, inner, factors, strict=True)
        variables: Labelled = {f"factor_{d}": ((d, r), f) for d, r, f in triples}
        axes = inner[:1] if is_cp else inner
        variables["weights" if is_cp else "core"] = (axes, self._core())
        variables["fit_per_term"] = (axes, self._term_percents(net=False))
        if self.offsets:
            variables["net_fit_per_term"] = (axes, self._term_percents(net=True))
        for term, offset in self.offsets.items():
            named = [dims[mode] for mode in term]
            variables[unused("_".join(["offset", *named]), variables)] = (named, offset)
        for name in [*filter(variables.__contains__, dims + axes)]:
            variables[unused(name, [*dims, *axes, *variables])] = variables.pop(name)
        levels = zip(dims, self.labels.levels, strict=True)
        return variables, {dim: (dim, each) for dim, each in levels}

    def _its_parts(self) -> str:
        first = "weights" if self._core().ndim == 1 else "core"
        rest = " That leaves out fit.offsets." * bool(self.offsets)
        return (
            f"For TensorLy's tuple, write {first}, factors = fit.decomposition.{rest}"
        )

    def _data_text(self) -> str:
        sizes = zip(self.shape, self.labels.names, strict=True)
        return " x ".join(f"{n} ({name})" if name else str(n) for n, name in sizes)

    def _details(self) -> list[tuple[str, str]]:
        details = []
        if self.offsets:
            named = (map(self.labels.name, term) for term in self.offsets)
            terms = (" x ".join(names) or "grand" for names in named)
            note = "" if self.offsets_identified else " (not identified)"
            details.append(("offsets", ", ".join(terms) + note))
        if self.constraints:
            listed = (
                f"{m if m == 'core' else self.labels.name(m)}: {c!r}"
                for m, c in self.constraints.items()
            )
            details.append(("constraints", "; ".join(listed)))
        if self.cell_weights is not None:
            ends = float(self.cell_weights.min()), float(self.cell_weights.max())
            details.append(("cell weights", "from {:.3g} to {:.3g}".format(*ends)))
        percents = self._term_percents(net=bool(np.isfinite(self._base())))
        return [*details, ("largest terms", largest_terms(percents))]

    def _base(self) -> float:
        if not self.offsets:
            return self.sum_of_squares
        # Offsets may have left nothing but rounding, of which nothing is explained.
        known = nan if self.offsets_loss is None else self.offsets_loss
        return float(np.maximum(known, max(self.loss, 1e-300)))

    def _seen(self) -> Dense | None:
        """Return the mask as zeros and ones, times any weights."""
        site = self.placement.for_work(prod(self.shape))
        if self.mask is None and self.cell_weights is None:
            return None
        given = self.mask, self.cell_weights
        return stored_weights(self.storage, self.shape, *given, site)

    def _level_weights(self, mode: int) -> tuple[Array, float]:
        """Return the mean weight of each level's cells, and the unit of that."""
        seen, unit = self._seen(), 1.0
        if self.cell_weights is not None:
            unit = float(self.cell_weights.max())
        if seen is None:
            return np.ones(self.shape[mode]), unit
        sums = fetch(seen.sums((mode,))).ravel()
        return sums * len(sums) / seen.size / unit, unit

    def _term_percents(self, net: bool = False) -> Array:
        core, factors = self._arrays()
        total = self._base() if net else self.sum_of_squares
        percents = 100 * term_squares(core / total**0.5, factors, self._seen())
        return percents * net_shares(core, factors, tuple(self.offsets) if net else ())

    def _support(self) -> Iterator[Support]:
        (core, factors), seen = self._arrays(), self._seen()
        assert seen is not None
        core = core / (np.abs(core).max() or 1)
        for mode in filter(self._is_reduced, range(len(factors))):
            if is_known(constraint := self.constraints.get(mode)):
                continue
            spline = isinstance(constraint, Spline) and constraint.has_basis
            yield Support(
                self.labels,
                mode,
                level_squares(core, factors, seen, mode),
                level_squares(core, factors, None, mode),
                fetch(seen.sums((mode,))).ravel() * self.shape[mode] / seen.size,
                f" of {self.labels.title(mode)}" * (core.ndim > 1),
                "Where there can be no signal, zeros in the missing cells help.",
                cast(Spline, constraint).neighbours() if spline else None,
            )
