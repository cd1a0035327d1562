"""What a sweep costs in time and memory, on NumPy, as ratios."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from common import quietly, timed

import tlextras as tlx


def sweep_seconds(
    fitter: Callable, data: object, repeats: int, sweeps: int = 40
) -> float:
    """Return the time of one sweep, as the difference of a long and a short fit."""
    run = partial(fitter, data, n_starts=1, tol=0, random_state=0)
    gaps = [
        timed(partial(run, n_iter_max=10 + sweeps))[0]
        - timed(partial(run, n_iter_max=10))[0]
        for _ in range(repeats + 2)
    ]
    return float(np.median(gaps)) / sweeps


def peak_bytes(fitter: Callable, data: object) -> int:
    """Return the most memory that a default fit holds beside its input."""
    tracemalloc.start()
    quietly(fitter, data, random_state=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def costs(quick: bool, repeats: int) -> Iterator[tuple[str, float]]:
    """Yield what is compared, and the ratio."""
    rng, shrink = np.random.default_rng(0), 1 + quick
    sweep = partial(sweep_seconds, repeats=repeats)

    def cube(*shape: int) -> np.ndarray:
        return tlx.simulate.cp(shape, 8, noise=0.1, random_state=rng).data

    def sets(count: int, rows: int, width: int = 50) -> list:
        return tlx.simulate.sca(
            [rows] * count, width, (4, 4, 3), noise=0.1, random_state=rng
        ).data

    size = 300 // shrink
    matrix = (data := cube(size, size, size)).reshape(size, -1)
    wide, narrow = rng.random((10, size * size)), rng.random((10, size))
    bare = timed(lambda: wide @ matrix.T, 9)[0] + timed(lambda: narrow @ matrix, 9)[0]
    yield (
        f"CP sweep, {size}^3, rank 10 / its two matrix products",
        sweep(partial(tlx.parafac, rank=10), data) / bare,
    )

    size = 200 // shrink
    data, cp, tucker = (
        cube(size, size, size),
        partial(tlx.parafac, rank=8),
        partial(tlx.tucker, rank=8),
    )
    for name, fitter in (("CP", cp), ("Tucker", tucker)):
        plain = sweep(fitter, data)
        yield (
            f"{name} sweep with offsets [0, 1, 2] / plain, {size}^3",
            sweep(partial(fitter, offsets=[0, 1, 2]), data) / plain,
        )
        smooth = partial(fitter, constraints={2: tlx.Smooth(n_knots=10)})
        yield (
            f"{name} sweep with Smooth of 10 knots / plain, {size}^3",
            sweep(smooth, data) / plain,
        )
        yield (
            f"{name} sweep with a ridge / plain, {size}^3",
            sweep(partial(fitter, ridge=0.01), data) / plain,
        )
        part = np.ascontiguousarray(data[: size // 2, : size // 2])
        for share in (0.8, 0.3):  # the mean weight, and the share that is observed
            weights = (draws := rng.random(part.shape)) ** (1 / share - 1)
            yield (
                f"{name} sweep, weights of mean {share} / {share} of cells observed",
                sweep(partial(fitter, cell_weights=weights), part, sweeps=20)
                / sweep(partial(fitter, mask=draws < share), part, sweeps=20),
            )
        yield (
            f"{name} peak memory with the input / input",
            1 + peak_bytes(fitter, data) / data.nbytes,
        )
        yield (
            f"{name} the same with offsets",
            1 + peak_bytes(partial(fitter, offsets=[1, 2]), data) / data.nbytes,
        )
        larger = cube(10 * size, size, size)
        yield (
            f"{name} sweep, ten times the data",
            sweep(fitter, larger, sweeps=10) / plain,
        )
        memory = [each.nbytes + peak_bytes(fitter, each) for each in (larger, data)]
        yield f"{name} memory, ten times the data", memory[0] / memory[1]

    many = [
        tlx.simulate.cp((10, 10, 10), 3, noise=0.1, random_state=seed).data
        for seed in range(200 // shrink)
    ]
    for name, function in (("CP", tlx.parafac), ("Tucker", tlx.tucker)):
        fitter = partial(function, rank=3, random_state=0)
        loop = timed(lambda f=fitter: [*map(f, many)], repeats)[0]
        together = timed(partial(tlx.fit_each, fitter, many), repeats)[0]
        yield (
            f"{name} of {len(many)} arrays of 10^3, a loop / fit_each",
            loop / together,
        )

    t3, count = partial(tlx.sca, rank=(4, 4, 3)), 100 // shrink
    sweep = partial(sweep, sweeps=200)  # fewer are lost in the time to read the sets
    small = sets(count, 1000)
    base = sweep(t3, small)
    yield (
        "SCA-T3 sweep, 1,000 rows per set / 100",
        base / sweep(t3, sets(count, 100)),
    )
    yield (
        "SCA-T3 sweep with a ridge / plain",
        sweep(partial(t3, ridge=0.01), small) / base,
    )
    large = sets(10 * count, 1000)
    yield f"SCA-T3 sweep, {10 * count} sets / {count}", sweep(t3, large) / base
    products = timed(lambda: [each.T @ each for each in large], 5)[0]
    one = timed(partial(t3, large, n_starts=1, random_state=0), repeats)[0]
    yield (
        f"SCA-T3, one start on {10 * count} sets of 1000x50 / forming their X'X",
        one / products,
    )
    inputs = [sum(each.nbytes for each in listed) for listed in (small, large)]
    peaks = [
        size + peak_bytes(t3, listed)
        for size, listed in zip(inputs, (small, large), strict=True)
    ]
    yield "SCA-T3 peak memory with the input / input", peaks[1] / inputs[1]
    yield "SCA-T3 memory, ten times the data", peaks[1] / peaks[0]
