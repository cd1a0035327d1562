"""The designs and the plain algorithm of Stegeman (2017), sections 3.1 and 4."""

import numpy as np

ROWS = (50, 100, 50, 150, 250)
MOOD_ROWS = (70, 53, 70, 69, 68, 70, 68, 69, 69, 70, 70, 71)


def _core(*slices: list[list[float]]) -> np.ndarray:
    return np.stack(slices, axis=2).astype(float)


CORES = {
    12: _core(
        [[1.5, 0, 0], [0, 0, 0], [0, 0, -1]], [[0, 0, 0], [0, 0, 0.8], [0, 0.6, 0]]
    ),
    13: _core([[1.5, 0, 0], [0, 0.8, 0], [0, 0, 0.6]]),
    14: _core(
        [[0, 0.6, 0, 0.4], [0.9, 0, 0, 0], [0.3, 0, 0, 1.0], [0, 0, 0.7, 0]],
        [[0, 0, 0.3, 0.5], [0, 0.5, 0.8, -0.3], [-0.8, 0, 1.0, 0], [0, 0.3, 0, 0]],
        [[0.3, 0, 0, 0], [0, 0, 0.3, 0], [0, 1.0, 0, 0], [-0.4, 0, 0, 0.3]],
    ),
}

# (the equation of the core, the set sizes, the number of variables)
DESIGNS = ((12, ROWS, 6), (13, ROWS, 6), (13, ROWS[:2], 6), (14, MOOD_ROWS, 20))


def plain_run(
    sets: list[np.ndarray], ranks: tuple[int, ...], rng: np.random.Generator
) -> float:
    """Run the paper's ALS from one random start, and return its fit percentage."""

    def basis(size: int, rank: int) -> np.ndarray:
        return np.linalg.qr(rng.standard_normal((size, rank)))[0]

    def leading(matrix: np.ndarray, rank: int) -> np.ndarray:
        return np.linalg.svd(matrix, full_matrices=False)[0][:, :rank]

    n_sets, width = len(sets), sets[0].shape[1]
    total = sum((each**2).sum() for each in sets)
    scores = [basis(len(each), ranks[0]) for each in sets]
    loadings, weights = basis(width, ranks[1]), basis(n_sets, ranks[2])
    loss = np.inf
    for sweep in range(5000):
        slices = np.array([a.T @ x for a, x in zip(scores, sets, strict=True)])
        if sweep:
            mixed = weights.T @ slices.reshape(n_sets, -1)
            loadings = leading(mixed.reshape(-1, width).T, ranks[1])
            weights = leading((slices @ loadings).reshape(n_sets, -1), ranks[2])
        core = weights.T @ (slices @ loadings).reshape(n_sets, -1)
        before, loss = loss, total - (core**2).sum()
        if before - loss < 1e-7 * loss or loss < 1e-12 * total:
            break
        mixes = (weights @ core).reshape(n_sets, *ranks[:2])
        for k, (each, mix) in enumerate(zip(sets, mixes, strict=True)):
            left, _, right = np.linalg.svd(
                each @ (loadings @ mix.T), full_matrices=False
            )
            scores[k] = left @ right
    return 100 * (1 - loss / total)
