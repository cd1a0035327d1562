"""The search on sets with so many variables that their cross-products would not pay.

For orthonormal columns R_k, scores A_k = R_k U_k have the same loss on R_k' X_k as on
X_k, but for a constant. That is the identity of a `SmoothStack`. The best A_k lie in
the span of X_k B. So once R_k holds that span, its few rows have the loss and the
gradient of the data, with loadings of full length on which any constraint can act.

Each round adds X_k B to R_k, and sweeps. That reads the data twice, in products with Q
columns. Without the sweeps it is a block Krylov method with thick restarts, which
finds the first R_k.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import tensorly as tl

from ...backend import Array, Tensor, compiled, fetch
from ...backend.primitives import eigh, eps, tiny
from ...data.rows import Chunks, Rows
from ...solver import Options, Run, Status, Sweep, group_runs, run_als
from ...updates.sca.sets import SmoothStack, Stack
from .starts import leading_axes

_FIRST_STEPS = 2  # of subspace iteration
_MOST_BLOCKS = 3  # of Q columns in R_k
_ROUND_SWEEPS = 200
_LOOSE = 1e-3  # share of the last round's gain below which a sweep is not worth taking


class RowCompression:
    """The R_k as ``bases`` (C, H, m), and the R_k' X_k as ``slices`` (K, m, J).

    A set that has no further direction gets columns of zeros.
    """

    def __init__(self, rows: Rows, loadings: Array) -> None:
        self.rows, self.totals = rows, rows.losses()
        self.run = rows.placement.widest().run
        images = rows.projected(loadings.T, None)
        self.bases = self.run(_new_columns, images, images[..., :0], rows.chunks)
        self.slices, self.last = self._products(self.bases), loadings

    @classmethod
    def on_leading_axes(cls, rows: Rows, count: int) -> "RowCompression":
        """Start from random axes, and take some steps towards the principal ones."""
        drawn = np.random.default_rng(0).standard_normal((count, rows.shape[2]))
        found = cls(rows, drawn)
        for _ in range(_FIRST_STEPS):
            found.extend(leading_axes(found.slices, count)[1])
        return found

    def _products(self, columns: Tensor) -> Tensor:
        return self.rows.products(self.rows.placement.put(columns))

    def extend(self, loadings: Array) -> None:
        """Add the span of X_k B. Too wide a basis keeps only that of B and its last."""
        chunks = self.rows.chunks
        if self.slices.shape[1] + len(loadings) > _MOST_BLOCKS * len(self.last):
            kept = np.linalg.qr(np.vstack([loadings, self.last]).T)[0]
            arrays = self.bases, self.slices, kept, chunks
            self.bases, self.slices = self.run(_restarted, *arrays)
        images = self.rows.projected(loadings.T, None)
        new = self.run(_new_columns, images, self.bases, chunks)
        self.bases = self.run(tl.concatenate, [self.bases, new], 2)
        self.slices = self.run(tl.concatenate, [self.slices, self._products(new)], 1)
        self.last = loadings

    def stack(self) -> Stack:
        """Return the compressed sets. Their losses are those of the data."""
        place = self.rows.placement.widest()
        stack = SmoothStack(place.put(self.slices))
        stack.bases, stack.totals = None, place.put(self.totals)
        return stack

    def refine(
        self, runs: list[Run], sweep_on: Callable[[Stack], Sweep], options: Options
    ) -> list[Run]:
        """Take the best run to a minimum on the data, with those that agree with it."""
        noise = float(np.finfo(self.rows.placement.dtype).eps) * self.totals.sum()
        best, *others = group_runs(runs, noise)[0]
        known, gain = len(best.losses), 0.0
        while len(best.losses) < options.n_iter_max and not options.is_stopped:
            before, left = best.loss, options.n_iter_max - len(best.losses)
            self.extend(fetch(best.parameters.loadings))
            # A round extrapolates anew, so its sweeps gain less than they could.
            tol = max(options.tol / 10, _LOOSE * gain / (before + noise))
            inner = replace(options.limited(min(left, _ROUND_SWEEPS), tol), n_starts=1)
            best.status = Status.UNFINISHED
            run_als(sweep_on(self.stack()), [best], inner, "refine")
            gain, earlier = before - best.loss, gain
            if best.status is Status.DIVERGING:
                break
            best.status = Status.UNFINISHED
            # The gains shrink by a steady factor, which foretells the next one.
            enough = 10 * options.tol * best.loss + 8 * noise
            if options.tol and (gain <= enough or gain**2 <= enough * earlier):
                best.status = best.final_status(noise)
                break
        for run in others:
            floor = best.losses[known - 1]
            run.losses = [max(each, floor) for each in run.losses] + best.losses[known:]
            run.parameters = None
        return runs


def _whitening(gram: Tensor, floor: Tensor) -> Tensor:
    """Return what makes columns orthonormal, or zero if their squares are too small."""
    values, vectors = eigh(gram)
    is_kept = values > floor + 64 * eps(gram) * values[..., -1:] + tiny(gram)
    return vectors * (is_kept / tl.sqrt(tl.where(is_kept, values, 1.0)))[:, None]


@compiled
def _new_columns(columns: Tensor, bases: Tensor, chunks: Chunks) -> Tensor:
    """Orthonormalise against some bases. What shrinks in a second pass was rounding."""
    for floor in (0.0, 0.25):
        columns = columns - chunks.times(bases, chunks.products(bases, columns))
        gram = chunks.products(columns, columns)
        columns = chunks.times(columns, _whitening(gram, floor))
    return columns


@compiled
def _restarted(
    bases: Tensor, slices: Tensor, axes: Tensor, chunks: Chunks
) -> tuple[Tensor, Tensor]:
    """Keep of the bases the part that spans the sets times some axes (J, n)."""
    rotation = slices @ axes
    for floor in (0.0, 0.25):
        rotation = rotation @ _whitening(rotation.mT @ rotation, floor)
    return chunks.times(bases, rotation), rotation.mT @ slices
