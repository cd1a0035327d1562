"""The result of `mixed_parafac`, and its predictions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc, ndtri

from ..backend import Array, Tensor, fetch
from ..constraints.splines.bases import as_numbers
from ..data.cells import Cells, read_cells
from ..data.checks import check_number
from ..data.covariates import Coding, design_of, read_covariates, terms_of
from ..data.labels import LabelledArray, find_levels
from ..data.visits import Serial, Visits
from ..exceptions import optional
from ..search.effects import conditioned
from ..search.mixed import posterior_for
from ..updates.mixed import MixedSolution
from .cp_tucker import CPFit
from .fit import FrozenDict, Labelled
from .other_levels import NewCells, at_given_times, read_new
from .posterior import check_size
from .prediction import Prediction, labels_with, times_of


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MixedFit(CPFit):
    """The result of `mixed_parafac`.

    The subjects' factor holds their posterior means, and the one term of ``offsets``
    the mean curves. The components have the order and the signs that standardised
    measures give them. ``loss`` is the residual sum of squares of `to_tensor`, in the
    data's units. ``losses`` fall with the penalised deviance, and have no unit.

    Attributes
    ----------
    log_likelihood : float
        With the scores integrated out.
    noise_variances : tensor of shape (J,)
        Those of the residuals in each measure, with their serial part, midway between
        the first time and the last.
    serial : tuple of three floats
        The shares of those that are constant within a subject and that decay, and the
        time over which the second falls to 1/e. For dates, that is in days.
    sd_ratio : float
        The residuals' standard deviation at the last time, over that at the first. It
        stays constant beyond them.
    score_covariances : tensor of shape (R, R)
        Around what the covariates predict, on the scale of the subjects' factor.
    dfs : tuple of float
        The effective degrees of freedom of the R curves, and then of the J mean curves.
    """

    log_likelihood: float
    noise_variances: Tensor
    serial: tuple[float, float, float]
    sd_ratio: float
    score_covariances: Tensor
    dfs: tuple[float, ...]
    _modes: tuple[int, ...]  # of the subjects, the times and the measures
    # For the R + J curves: the covariances of their coefficients, and the variance that
    # their penalty allows a second derivative. For each measure: its cells over their
    # degrees of freedom, by which maximum likelihood underrates a variance.
    _uncertainty: tuple[Array, Array, Array]
    _coding: Coding = ()
    # The subjects' design with a constant first, its effects, and their covariances.
    _regression: tuple[Array, Array, Array] | None = None

    @property
    def effects(self) -> Any:
        """Each covariate's effect on each component's scores, as a ``DataFrame``.

        It has the columns "term", "component", "effect" and "standard_error". The
        scores are the subjects' factor. A category is compared with the first.
        """
        rows = []
        if self._regression is not None:
            _, effects, covariances = self._regression
            errors = np.sqrt(covariances.diagonal()).reshape(effects.shape)
            for at, (_, term) in enumerate(terms_of(self._coding), 1):
                pairs = enumerate(zip(effects[at], errors[at], strict=True))
                rows += [(term, component, *pair) for component, pair in pairs]
        columns = ["term", "component", "effect", "standard_error"]
        return optional("pandas", "tables").DataFrame(rows, columns=columns)

    @property
    def p_values(self) -> dict[str, float]:
        """For each covariate, the Wald test of whether it has any effect."""
        if self._regression is None:
            return {}
        _, effects, covariances = self._regression
        owners = np.repeat(
            ["", *(name for name, _ in terms_of(self._coding))], self.rank
        )
        found = {}
        for name, _ in self._coding:
            errors = np.sqrt(covariances.diagonal())
            own = np.flatnonzero(owners == name)
            ratios = (effects.ravel() / errors)[own]
            correlations = (covariances / np.outer(errors, errors))[np.ix_(own, own)]
            statistic = ratios @ np.linalg.lstsq(correlations, ratios)[0]
            found[name] = float(chdtrc(len(own), statistic))
        return found

    @cached_property
    def n_parameters(self) -> int:
        """The effective number of parameters. The random scores do not count."""
        rank, width = self.rank, len(self.noise_variances)
        count = sum(self.dfs) + rank * (width - 2) + rank * (rank + 1) / 2 + width
        count += 4 * any(self.serial[:2]) + rank * len(terms_of(self._coding))
        return round(count)

    def mean_curves(self, times: Any) -> Tensor:
        """Evaluate the curves of the average subject.

        Parameters
        ----------
        times : array of shape (T,)

        Returns
        -------
        tensor of shape (T, J)

        Examples
        --------
        >>> import tlextras as tlx
        >>> X = tlx.simulate.cp((20, 6, 3), 1, noise=0.3, random_state=0).data
        >>> tlx.mixed_parafac(X, 1).mean_curves([0.5, 7]).shape
        (2, 3)
        """
        basis = self._basis(self._spline.read_new_times(times, "times"))
        return self.placement.put(basis @ self._solution().means.T)

    def transform(self, new: Any, *, covariates: Any = None, **options: Any) -> Tensor:
        """Return the posterior means of the scores of new or fitted subjects.

        Parameters
        ----------
        new, covariates
            As for `predict`.

        Returns
        -------
        tensor of shape (n, R)

        Examples
        --------
        >>> import numpy as np, tlextras as tlx
        >>> X = tlx.simulate.cp((20, 6, 3), 1, noise=0.3, random_state=0).data
        >>> fit = tlx.mixed_parafac(X, 1)
        >>> np.allclose(fit.transform(X), fit.factors[0])
        True
        """
        self._check_options(options)
        return self.placement.put(self._scored(new, covariates)[2])

    def predict(
        self,
        new: Any,
        *,
        at: Any = None,
        covariates: Any = None,
        level: float = 0.95,
        **options: Any,
    ) -> Prediction:
        """Predict the measures of new or fitted subjects, from their visits.

        This is the conditional normal distribution of a new observation. Its variance
        includes the residual, the scores, and the uncertainty of all curves.

        Parameters
        ----------
        new : array with n subjects
            NaN marks a missing cell. Labelled data may have times of their own, and may
            lack measures.
        at : dict, optional
            ``{time mode: times}``. By default the times of the fit.
        covariates : table, optional
            With a row for each new subject. By default the coordinates of ``new``,
            or what the fit knows of subjects with the same labels.
        level : float, default 0.95
            The share of new observations that the intervals are to hold.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> import tlextras as tlx
        >>> X = tlx.simulate.cp((20, 6, 3), 1, noise=0.3, random_state=0).data
        >>> tlx.mixed_parafac(X, 1).predict(X[:2], at={1: [2.5, 7]}).upper.shape
        (2, 2, 3)
        """
        self._check_options(options)
        level, (subject, time, _) = check_number(level, "level", 0.01, 1), self._modes
        wanted = at_given_times(self, at, subject)
        times = times_of(self, wanted.labels, subject)
        read, visits, scores, covariances = self._scored(new, covariates)
        check_size((len(scores), len(times[time]), len(self.noise_variances)))
        values, variances = self._kriged(
            visits, scores, covariances, as_numbers(times[time])
        )
        half = ndtri((1 + level) / 2) * np.sqrt(variances)

        def kept(array: Array) -> Tensor:
            return self.placement.keep(array.transpose(np.argsort(self._modes)))

        return Prediction(
            values=kept(values),
            lower=kept(values - half),
            upper=kept(values + half),
            scores=self.placement.keep(scores),
            level=level,
            mode=subject,
            labels=labels_with(wanted.labels, read.cells.labels, subject),
            times=FrozenDict(times),
            _given=read.cells.listed(),
            _given_at=read.places,
        )

    def _check_options(self, options: dict[str, Any]) -> None:
        """Accept those keywords of a least-squares fit that say what this one does."""
        mode = self.labels.mode(options.pop("mode", self._modes[0]), "mode")
        if mode != self._modes[0] or not options.pop("shrink", True) or options:
            raise TypeError(
                "A mixed fit scores only subjects, by their posterior means, and takes "
                "no cell weights."
            )

    @property
    def _spline(self) -> Any:
        return self.constraints[self._modes[1]]

    @property
    def _serial(self) -> Serial:
        times = as_numbers(self._spline.times)
        return Serial(*self.serial, self.sd_ratio, times.min(), times.max())

    def _basis(self, times: Array) -> Array:
        """Return the orthonormal splines at numeric times, (T, m)."""
        spline = self._spline
        return spline.basis(times) @ spline.demmler_reinsch().coefficients

    def _solution(self) -> MixedSolution:
        """Return the parameters in the data's units, with scores as the factor has."""
        (weights, factors), (_, time, measure) = self._arrays(), self._modes
        rows = self._spline.demmler_reinsch().rows
        [means] = fetch([*self.offsets.values()])
        means = means.T if time < measure else means
        loadings = (factors[measure] * weights).T
        variances = fetch(self.noise_variances)
        root = np.zeros((self.rank, self.rank))  # `conditioned` brings in the prior
        curves = (rows @ factors[time]).T
        return MixedSolution(loadings, curves, means @ rows.T, root, np.log(variances))

    def _scored(
        self, new: Any, covariates: Any
    ) -> tuple[NewCells, Visits, Array, Array]:
        """Read new subjects, and return their scores and the covariances of those."""
        subject, time, measure = self._modes
        if len(self.noise_variances) == 1 and subject < 2 and time < 2:
            new = with_one_measure(new)
        read = read_new(self, new, subject, may_lack=True)
        visits = Visits.of(
            read.cells.listed(), self._modes, as_numbers(read.places[time])
        )
        values = np.full((len(visits.values), len(self.noise_variances)), np.nan)
        values[:, read.places[measure]] = visits.values
        visits, basis = replace(visits, values=values), self._basis(visits.times)
        posterior = posterior_for(visits, basis, self._solution(), self._serial)
        means = np.zeros((visits.n_subjects, self.rank))
        if self._regression is not None:
            means = self._design(read.cells, covariates) @ self._regression[1]
        elif covariates is not None:
            raise ValueError("The fit has no covariates, so it cannot use any.")
        prior = fetch(self.score_covariances)
        return read, visits, *conditioned(posterior, means, prior)

    def _design(self, cells: Cells, covariates: Any) -> Array:
        """Return the design of new subjects, with a constant first."""
        assert self._regression is not None
        mode, names = self._modes[0], [name for name, _ in self._coding]
        if covariates is None and {*names} <= cells.labels.described(mode).keys():
            covariates = names
        if covariates is not None:
            columns = read_covariates(covariates, cells.labels, mode, cells.shape[mode])
            return np.insert(design_of(columns, self._coding), 0, 1, axis=1)
        own, known = cells.labels.levels[mode], self.labels.levels[mode]
        if own is None or known is None or find_levels(own, known).min() < 0:
            raise ValueError(
                f"The fit needs {', '.join(names)} for these subjects. Pass covariates."
            )
        return self._regression[0][find_levels(own, known)]

    def _kriged(
        self, visits: Visits, scores: Array, covariances: Array, times: Array
    ) -> tuple[Array, Array]:
        """Return the means and the variances (N, T, J) of new observations.

        With W = k'K^-1, the residuals e at the visits predict W e of those to come. So
        whatever is uncertain in the model counts only by its part that W leaves.
        """
        loadings, curves, means, _, log_variances = self._solution()
        serial, rank = self._serial, self.rank
        basis, wanted = self._basis(visits.times), self._basis(times)
        of_coefficients, of_bends, corrections = self._uncertainty
        scaled = self._spline.scaled(times)
        beyond = np.outer(np.abs(scaled - scaled.clip(0, 1)) ** 3 / 3, of_bends)
        values, variances = np.empty((2, len(scores), len(times), len(means)))
        for series in visits.in_batches(len(times)):
            own, observed, rows = visits.padded(series, basis)
            real = series.is_real[:, None]
            correlations = (
                serial.between(own[..., None] - own[:, None]) * real * real.mT
            )
            correlations[:, *np.diag_indices(own.shape[1])] = 1
            across = serial.between(times[:, None] - own[:, None]) * real
            weights = np.linalg.solve(correlations, across.mT).mT
            noise = (1 - (weights * across).sum(-1)) * serial.spreads(times) ** 2
            weights *= serial.spreads(times)[:, None] / serial.spreads(own)[:, None]
            left = wanted - weights @ rows
            design, kriged = left @ curves.T, weights @ observed

            def of_curve(at: int, left: Array = left) -> Array:
                return (left @ of_coefficients[at] * left).sum(-1) + beyond[:, at]

            of_curves = np.stack([*map(of_curve, range(rank))], -1)
            for at, flags in enumerate(series.measures.T):
                some, part = series.subjects[flags], design[flags] * loadings[:, at]
                fitted = (part @ scores[some, :, None])[..., 0]
                fitted += left[flags] @ means[at]
                values[some, :, at] = fitted + kriged[flags, :, at]
                squares = scores[some] ** 2 + np.einsum("nrr->nr", covariances[some])
                squares = (squares * loadings[:, at] ** 2)[..., None]
                variances[some, :, at] = (
                    noise[flags] * np.exp(log_variances[at]) * corrections[at]
                    + (part @ covariances[some] * part).sum(-1)
                    + (of_curves[flags] @ squares)[..., 0]
                    + of_curve(rank + at, left[flags])
                )
        return values, variances

    def _group_curves(self, name: str, times: Array) -> dict[str, tuple[Array, Array]]:
        """Return the curves (T, J) for some values of a covariate, and their errors."""
        assert self._regression is not None
        design, effects, covariances = self._regression
        own = [
            at for at, term in enumerate(terms_of(self._coding), 1) if term[0] == name
        ]
        if groups := dict(self._coding)[name]:
            values = np.eye(len(groups))[:, 1:]
        else:
            values = np.quantile(design[:, own], [0.1, 0.9], axis=0)
            if not np.ptp(values):
                values = np.quantile(design[:, own], [0, 1], axis=0)
            groups = tuple(f"{each:g}" for each in values[:, 0])
        loadings, curves, means, *_ = self._solution()
        basis, centre = self._basis(as_numbers(times)), design.mean(0)
        terms = np.einsum("tr,rj->tjr", basis @ curves.T, loadings)
        found = {}
        for group, value in zip(groups, values, strict=True):
            row = centre.copy()
            row[own] = value
            change = np.kron(row - centre, terms)
            errors = np.sqrt((change @ covariances * change).sum(-1).clip(0))
            found[group] = basis @ means.T + terms @ (row @ effects), errors
        return found

    def _rearranged(self, order: Array, signs: Array) -> Self:
        change = np.eye(self.rank)[:, order] * signs[self._modes[0]]
        prior = change.T @ fetch(self.score_covariances) @ change
        kept = np.concatenate([order, np.arange(self.rank, len(self.dfs))])
        of_coefficients, of_bends, corrections = self._uncertainty
        regression = self._regression
        if regression is not None:
            design, effects, covariances = regression
            of_all = np.kron(np.eye(len(effects)), change)
            regression = design, effects @ change, of_all.T @ covariances @ of_all
        return replace(
            super()._rearranged(order, signs),
            score_covariances=self.placement.keep(prior),
            dfs=tuple(self.dfs[at] for at in kept),
            _uncertainty=(of_coefficients[kept], of_bends[kept], corrections),
            _regression=regression,
        )

    def _labelled(self) -> tuple[Labelled, Labelled]:
        variables, coordinates = super()._labelled()
        noise = [self._dims()[self._modes[2]]], self.noise_variances
        return {**variables, "noise_variances": noise}, coordinates

    def _title(self) -> str:
        return f"Mixed-effects {super()._title()}"

    def _summary(self) -> list[tuple[str, str]]:
        shared = dict(super()._summary())
        constant, decaying, scale = self.serial
        spreads = ", ".join(
            f"{each:.3g}" for each in fetch(self.noise_variances)[:8] ** 0.5
        )
        lines = [
            ("fit", f"log-likelihood {self.log_likelihood:.7g}"),
            ("run", f"{shared['run']} with the final penalties"),
            ("starts", shared["starts"]),
            ("residual SD", spreads + ", ..." * (len(self.noise_variances) > 8)),
        ]
        if constant or decaying:
            text = f"{constant:.0%} constant, {decaying:.0%} decaying over {scale:.3g}"
            text += f"; the SD changes by a factor of {self.sd_ratio:.2g}"
            lines.append(("serial", text))
        if self._coding:
            tests = (f"{name}: p = {p:.2g}" for name, p in self.p_values.items())
            lines.append(("covariates", "; ".join(tests)))
        return lines + self._notes()

    def _is_exact(self) -> bool:
        return False


def with_one_measure(data: Any) -> Any:
    """Give a matrix a last mode of length one."""
    if getattr(data, "ndim", None) != 2 and not (
        isinstance(data, list) and np.ndim(data) == 2
    ):
        return data
    cells = read_cells(data, name="data").dense()
    if not any(cells.labels.names) and all(
        each is None for each in cells.labels.levels
    ):
        return cells.values[..., None]
    return LabelledArray(cells.on_host()[..., None], cells.labels.picked([0, 1, None]))
