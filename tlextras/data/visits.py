"""Subjects' visits, and the sums that a model with serial residuals needs of them.

The residuals of one subject in one measure have the covariances s^2 K. Their
correlation is a constant, plus an exponential decay over time, plus white noise (Diggle
1988). The log of their standard deviation is linear in time. A Kalman filter multiplies
by the inverse root of K in time linear in the visits. All of this runs on the host.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..backend import Array, Tensor
from .large.cell_list import CellList

_ENTRIES = 2**21  # of the working arrays of one batch of series


class Serial(NamedTuple):
    """The parameters of K. By default it is the identity."""

    constant: float = 0.0  # the share of the variance that persists
    decaying: float = 0.0  # and the share that decays
    scale: float = 1.0  # the time over which the decaying part falls to 1/e
    sd_ratio: float = 1.0  # of the last time to the first
    first: float = 0.0
    last: float = 1.0

    def spreads(self, times: Array) -> Array:
        """Return the residuals' standard deviation, relative to that midway."""
        shares = ((times - self.first) / (self.last - self.first)).clip(0, 1)
        return self.sd_ratio ** (shares - 0.5)

    def between(self, lags: Array) -> Array:
        """Return the correlations of two different observations some time apart."""
        return self.constant + self.decaying * np.exp(-np.abs(lags) / self.scale)

    def whitened(self, times: Array, columns: Array) -> tuple[Array, Array]:
        """Return K^-1/2 times columns (n, V, p), and the variances of the innovations.

        The filter's state is the constant and the decaying part of each column.
        """
        white = 1 - self.constant - self.decaying
        if white == 1:
            return columns, np.ones(times.shape)
        decays = np.exp(-np.abs(np.diff(times, prepend=times[:, :1])) / self.scale).T
        found, variances = np.empty(columns.shape), np.empty(times.shape)
        spreads = self.spreads(times)
        columns = columns / spreads[..., None]
        level = drift = np.zeros((len(columns), 1))
        of_level, of_both, of_drift = self.constant, 0.0, self.decaying
        for visit, decay in enumerate(decays[..., None]):
            drift, of_both = decay * drift, decay * of_both
            of_drift = self.decaying + decay**2 * (of_drift - self.decaying)
            with_level, with_drift = of_level + of_both, of_both + of_drift
            variance = with_level + with_drift + white
            innovation = columns[:, visit] - level - drift
            found[:, visit] = innovation / np.sqrt(variance)
            variances[:, visit] = variance[:, 0]
            level = level + with_level / variance * innovation
            drift = drift + with_drift / variance * innovation
            of_level = of_level - with_level**2 / variance
            of_both = of_both - with_level * with_drift / variance
            of_drift = of_drift - with_drift**2 / variance
        return found, variances * spreads**2


class Series(NamedTuple):
    """A batch of n series. Each has the measures of a subject with the same visits."""

    subjects: Array  # (n,)
    measures: Array  # (n, J) flags
    visits: Array  # (n, V) their places among all visits, padded with zeros
    is_real: Array  # (n, V)


class Statistics(NamedTuple):
    """All that a likelihood reads of data x, for a basis F with m curves."""

    grams: Tensor  # (G, m * m) F'K^-1 F of each series
    subjects: Tensor  # (G,)
    measures: Tensor  # (J, G) one where a series has a measure
    products: Tensor  # (N, J * m) F'K^-1 x
    squares: Tensor  # (J, N) x'K^-1 x
    cells: Tensor  # (J, N) how many are observed
    log_determinants: Tensor  # (N,) of the K of all measures

    @property
    def counts(self) -> Tensor:
        """The observed cells of each measure, (J,)."""
        return self.cells.sum(-1)


@dataclass(frozen=True)
class Visits:
    """The visits of N subjects, in the order of subjects and then of time."""

    n_subjects: int
    times: Array  # (I,) of the levels, as numbers
    subjects: Array  # (n,)
    levels: Array  # (n,)
    values: Array  # (n, J) with NaN

    @classmethod
    def of(cls, cells: CellList, modes: tuple[int, ...], times: Array) -> "Visits":
        """Arrange cells whose subjects, times and measures are in some ``modes``."""
        listed = cells.transpose(modes)
        along = np.arange(len(listed.values))[:, None]
        seen = ~np.isnan(listed.values)
        subjects, levels, measures = (
            np.broadcast_to(along if at is None else at, seen.shape)[seen]
            for at in listed.index
        )
        order = np.argsort(times, kind="stable")
        keys = subjects.astype(np.int64) * len(times) + np.argsort(order)[levels]
        keys, rows = np.unique(keys, return_inverse=True)
        values = np.full((len(keys), listed.shape[2]), np.nan)
        values[rows, measures] = listed.values[seen]
        subjects, ranks = np.divmod(keys, len(times))
        return cls(listed.shape[0], times, subjects, order[ranks], values)

    def with_values(self, values: Array) -> "Visits":
        """Return other values in the same cells."""
        other = replace(self, values=values)
        vars(other)["series"] = self.series
        return other

    def of_some(self, subjects: Array) -> "Visits":
        """Return the visits of some subjects, who are given in rising order."""
        kept = np.isin(self.subjects, subjects)
        own = np.searchsorted(subjects, self.subjects[kept])
        return Visits(
            len(subjects), self.times, own, self.levels[kept], self.values[kept]
        )

    @cached_property
    def series(self) -> list[Series]:
        """All series, in batches of about equal length. Some may have no visit."""
        seen, width = ~np.isnan(self.values), self.values.shape[1]
        # Equal sums of random numbers tell equal sets of visits.
        tags = np.random.default_rng(0).integers(1, 2**62, len(seen), np.uint64)
        sums = np.zeros((self.n_subjects, width), np.uint64)
        np.add.at(sums, self.subjects, tags[:, None] * seen)
        same = np.stack([(sums == column[:, None]).argmax(1) for column in sums.T], 1)
        subjects, firsts = np.nonzero(same == np.arange(width))
        measures, visits = np.nonzero(seen.T)
        keys = measures * self.n_subjects + self.subjects[visits]
        wanted = firsts * self.n_subjects + subjects
        starts = np.searchsorted(keys, wanted)
        lengths = np.searchsorted(keys, wanted, "right") - starts
        order, batches = np.argsort(-lengths, kind="stable"), []
        while len(order):
            longest = max(1, lengths[order[0]])
            count = max(1, _ENTRIES // (longest * (width + 20)))
            some, order = order[:count], order[count:]
            is_real = np.arange(longest) < lengths[some, None]
            places = (starts[some, None] + np.arange(longest)) * is_real
            flags = same[subjects[some]] == firsts[some, None]
            batches.append(
                Series(subjects[some], flags, np.append(visits, 0)[places], is_real)
            )
        return batches

    def padded(self, series: Series, *tables: Array) -> list[Array]:
        """Return the times, values and rows of tables (I, p), at a batch's visits."""
        levels = np.append(self.levels, 0)[series.visits]
        flags = series.is_real[..., None] & series.measures[:, None]
        values = 0.0 * flags
        if flags.any():
            values = np.where(flags, self.values[series.visits], 0)
        rows = [each[levels] * series.is_real[..., None] for each in tables]
        return [self.times[levels], values, *rows]

    def statistics(self, basis: Array, serial: Serial) -> Statistics:
        """Return the sums for a basis (I, m) at the levels."""
        size, width = basis.shape[1], self.values.shape[1]
        products = np.zeros((self.n_subjects, width, size))
        grams = np.empty((sum(len(each.subjects) for each in self.series), size * size))
        (squares, cells, logs), done = np.zeros((3, width, self.n_subjects)), 0
        for series in self.series:
            times, values, rows = self.padded(series, basis)
            both, variances = serial.whitened(times, np.concatenate([rows, values], 2))
            both = both * series.is_real[..., None]
            rows, values = both[..., :size], both[..., size:]
            grams[done : done + len(rows)] = (rows.mT @ rows).reshape(len(rows), -1)
            which, measures = np.nonzero(series.measures)
            subjects, done = series.subjects[which], done + len(rows)
            products[subjects, measures] = (values.mT @ rows)[which, measures]
            squares[measures, subjects] = np.vecdot(values.mT, values.mT)[
                which, measures
            ]
            cells[measures, subjects] = series.is_real.sum(1)[which]
            logs[measures, subjects] = np.vecdot(np.log(variances), series.is_real)[
                which
            ]
        return Statistics(
            grams,
            np.concatenate([each.subjects for each in self.series]),
            1.0 * np.concatenate([each.measures for each in self.series]).T,
            products.reshape(self.n_subjects, -1),
            squares,
            cells,
            logs.sum(0),
        )

    def in_batches(self, cells_each: int) -> Iterator[Series]:
        """Yield the series in batches that leave room for so many cells for each."""
        for series in self.series:
            step = max(1, _ENTRIES // (cells_each * (series.visits.shape[1] + 20)))
            for at in range(0, len(series.subjects), step):
                yield Series(*(each[at : at + step] for each in series))
