"""One ALS iteration of Tucker3, Tucker2 and Tucker1.

It minimises ||X_(n) - F_n G_(n) W'||^2, where W is the Kronecker product of the other
factors (Timmerman 2001, equations 2.7, 2.9 and 2.10), over each factor and then over
the core. Kroonenberg & De Leeuw (1980) take a factor from an eigendecomposition. Here
it is a regression followed by a QR decomposition, because constraints, offsets and cell
weights all act on a regression.
"""

from collections.abc import Collection, Sequence
from math import prod

from ..backend import Array, Cost, Tensor, per_start
from ..backend.primitives import eye, tiny
from ..constraints import Constraint, Regression
from ..constraints.fixed import CoreMask
from ..data.offsets import Projectors, Terms
from ..tenalg.linalg import inner, orthonormal_rows, row_pairs
from ..tenalg.products import (
    dot_rows,
    evaluated,
    mode_product,
    multi_mode_product,
    split_modes,
    tucker_to_tensor,
    unfold,
)
from .model import Model, Parameters
from .offsets import gram_parts
from .penalties import Ridge
from .tucker_core import (
    apply_projector,
    conjugate_gradients,
    masked_hessian,
    solve_core,
)


class Tucker(Model):
    """A core that is multiplied by a factor in each reduced mode."""

    launches_per_mode = 75

    def __init__(
        self,
        shape: Sequence[int],
        ranks: Sequence[int | None],
        updaters: Sequence[Constraint],
        terms: Terms,
        core_mask: Array | None = None,
        non_negative: bool = False,
    ) -> None:
        super().__init__(shape, ranks, updaters, terms)
        self.core_mask = None if core_mask is None else CoreMask(core_mask)
        self.non_negative = non_negative

    def is_rotatable(self, mode: int) -> bool:
        """Tell whether a mode's factor may be rotated, and so is kept orthonormal."""
        free = self.core_mask is None and not self.non_negative
        return free and self.updaters[mode].linear

    def _product(
        self, tensor: Tensor, solution: Parameters, modes: Collection[int]
    ) -> Tensor:
        """Multiply a tensor by the factors of some modes."""
        pairs = enumerate(solution.factors)
        factors = [self.compressed(f, m) if m in modes else None for m, f in pairs]
        return multi_mode_product(tensor, factors)

    def projector_gram(
        self,
        core: Tensor,
        parts: Sequence[Tensor],
        projector: tuple[int, ...],
        mode: int,
    ) -> Tensor:
        """Return G_(n) W'W G_(n)', from the other modes' Gram matrices."""
        image = apply_projector(core, parts, projector, mode)
        return unfold(core, mode) @ unfold(image, mode).mT

    def update(
        self, data: Tensor, parameters: Parameters, weights: Tensor | None = None
    ) -> tuple[Parameters, Tensor]:
        """Update every factor once, and then the core.

        A weighted step leaves the core, and returns no loss.
        """
        projectors, modes = self.projectors_for(weights), range(len(self.shape))
        parts = [gram_parts(factor, projectors) for factor in parameters.factors]
        # One product with the data serves each of two groups of modes.
        cut = split_modes(self.shape)
        for own, other in ((modes[:cut], modes[cut:]), (modes[cut:], modes[:cut])):
            free = [mode for mode in own if mode in self.free_modes()]
            if not free and own.start == 0:
                continue
            partial = self._product(data, parameters, other)
            for mode in free:
                core = parameters.core
                rest = self._product(partial, parameters, {*own} - {mode})
                right = dot_rows(unfold(core, mode), unfold(evaluated(rest), mode))
                grams = self.grams(core, parts, projectors, mode)
                problem = Regression(self.expanded(right, mode), *grams)
                if weights is not None:
                    level_grams = self._level_grams(parameters, weights, mode)
                    problem = problem._replace(level_grams=level_grams)
                parameters = self.with_best_factor(parameters, mode, problem)
                parts[mode] = gram_parts(parameters.factors[mode], projectors)
        if weights is not None:
            return parameters, None
        right = evaluated(self._product(partial, parameters, own)) + 0 * parameters.core
        return self._update_core(parameters, right, parts)

    def _update_core(
        self, parameters: Parameters, right: Tensor, parts: Sequence[Tensor]
    ) -> tuple[Parameters, Tensor]:
        """Regress for the core, given the data times all factors."""
        core, factors = parameters

        def hessian(core: Tensor) -> Tensor:
            images = (each.on_core(self, parameters, core) for each in self.penalties)
            return sum(images, self.core_image(core, parts))

        # A ridge on the core spoils the Kronecker form, unless factors are orthonormal.
        ridges = [each.strength for each in self.penalties if type(each) is Ridge]
        ridge = sum(ridges) if ridges else None
        orthonormal = all(map(self.is_rotatable, range(len(factors))))
        closed_form = ridge is None or orthonormal or self.core_mask is not None
        if self.non_negative or not closed_form:
            allowed = self.core_mask and self.core_mask.mask
            core = conjugate_gradients(hessian, right, core, allowed, self.non_negative)
        elif len(ridges) == len(self.penalties):
            core = self.best_core(right, factors, parts, self.projectors, ridge)
        else:  # the closed form is a close preconditioner, so one step serves
            image = hessian(core)
            descent = right - image
            step = self.best_core(descent, factors, parts, self.projectors, ridge)
            gain = inner(step, descent)
            length = gain / (inner(step, hessian(step)) + tiny(core))
            value = inner(core, image - 2 * right) - length * gain
            return Parameters(core + per_start(length, core) * step, factors), value
        return Parameters(core, factors), inner(core, hessian(core) - 2 * right)

    def core_image(self, core: Tensor, parts: Sequence[Tensor]) -> Tensor:
        """Multiply each mode of a core by its Gram matrix, for each projector."""
        images = [apply_projector(core, parts, each) for each in self.projectors]
        return sum(images[1:], images[0])

    def term_gram(self, parameters: Parameters, mode: int) -> Tensor:
        """Return that of the core's slabs, or its diagonal if the factor is oblique."""
        slabs = unfold(parameters.core, mode)
        gram = slabs @ slabs.mT
        return gram if self.is_rotatable(mode) else gram * eye(gram.shape[-1], gram)

    def _level_grams(
        self, parameters: Parameters, weights: Tensor, mode: int
    ) -> Tensor:
        design = unfold(tucker_to_tensor(*parameters.with_factor(mode, None)), mode)
        n_starts, rank, _ = design.shape
        grams = dot_rows(row_pairs(design), unfold(weights, mode)).mT
        return grams.reshape(n_starts, -1, rank, rank)

    def best_core(
        self,
        right: Tensor,
        factors: Sequence[Tensor],
        parts: Sequence[Tensor],
        projectors: Projectors,
        ridge: Tensor | None = None,
    ) -> Tensor:
        """Return the least-squares core, from the data contracted with all factors."""
        if self.core_mask is not None:
            hessian = masked_hessian(self.core_mask, parts, projectors, ridge)
            return self.core_mask.solve(right, hessian)
        orthonormal = [self.is_rotatable(mode) for mode in range(len(factors))]
        return solve_core(right, factors, orthonormal, projectors, ridge)

    def normalised(self, parameters: Parameters, mode: int) -> Parameters:
        """Make a factor orthonormal if it may be, and else give it unit components."""
        if not self.is_rotatable(mode):
            return super().normalised(parameters, mode)
        rows, triangle = orthonormal_rows(parameters.factors[mode])
        # Where the factor has lost rank, QR fills in directions of any kind.
        rows = self.updaters[mode].project(rows)
        core = mode_product(parameters.core, triangle, mode)
        return Parameters(core, parameters.with_factor(mode, rows).factors)

    def term_squares(self, parameters: Parameters) -> Tensor:
        """Return the model's sum of squares, or that of its terms under a mask."""
        core, factors = parameters
        grams = [
            None if f is None or self.core_mask or self.is_rotatable(mode) else f @ f.mT
            for mode, f in enumerate(factors)
        ]
        return inner(core, multi_mode_product(core, grams))

    def scaled(self, core: Tensor, mode: int, multipliers: Tensor) -> Tensor:
        """Multiply the slabs of one mode of the core."""
        shape = [1] * len(self.shape)
        shape[mode] = multipliers.shape[1]
        return core * multipliers.reshape(-1, *shape)

    def workspace(self, weighted: bool) -> int:
        """Add the partial products and the core to the factors."""
        ranks, cells = self.widths(), prod(self.shape)
        partials = [cells // n * r for n, r in zip(self.shape, ranks, strict=True)]
        largest = max(partials[0], partials[-1])
        if weighted:
            pairs = zip(partials, self.ranks, strict=True)
            largest += max(size * (rank or 0) for size, rank in pairs)
        hessian = 0 if self.core_mask is None else 3 * len(self.core_mask.entries) ** 2
        return super().workspace(weighted) + 2 * largest + 8 * prod(ranks) + hessian

    def cost(self, n_cells: int) -> Cost:
        """Add the conjugate gradients of a non-negative core."""
        return super().cost(n_cells) + Cost(launches=350 if self.non_negative else 0)
