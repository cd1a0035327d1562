"""What SCA-T3 adds over SCA-P: the errors in the correlations of many small sets."""

import numpy as np
from common import arguments, in_parallel, print_table

import tlextras as tlx

N_SETS, RANK = 40, 4
MODELS = {"p": RANK, "t3": (RANK, RANK, 2), "ecp": RANK}
LOADINGS = np.kron(np.eye(RANK), [1, 0.9, 0.8])
PAIRS = np.triu_indices(RANK, 1)


def correlations(covariances: np.ndarray) -> np.ndarray:
    """Return those of each pair of components, in each set."""
    spreads = np.sqrt(np.einsum("kqq->kq", covariances))
    return (covariances / spreads[:, None] / spreads[..., None])[:, *PAIRS]


def errors(differ: str, n_rows: int, seed: int) -> list[float]:
    """Return each model's root mean square error in one sample."""
    rng = np.random.default_rng(seed)
    if differ == "along one dimension":
        shared = np.linspace(0.8, 0, N_SETS)[:, None, None]
        truth = shared + (1 - shared) * np.eye(RANK)
    else:
        roots = rng.normal(size=(N_SETS, RANK, 4 * RANK))
        truth = roots @ roots.mT / (4 * RANK)
    scores = (rng.multivariate_normal(np.zeros(RANK), each, n_rows) for each in truth)
    sets = [rng.normal(each @ LOADINGS, 0.3) for each in scores]
    back, found = np.linalg.pinv(LOADINGS), []
    for model, rank in MODELS.items():
        fit = tlx.sca(sets, rank, model=model, random_state=seed)
        own = correlations(back.T @ np.array(fit.covariances()) @ back)
        found.append(float(np.sqrt(((own - correlations(truth)) ** 2).mean())))
    return found


def row(differ: str, n_rows: int) -> list:
    """Average the errors over the samples."""
    cases = [(differ, n_rows, seed) for seed in range(options.replications)]
    means = in_parallel(errors, cases, options.jobs).mean(0)
    return [differ, n_rows, *(f"{each:.3f}" for each in means)]


if __name__ == "__main__":
    options = arguments(__doc__, replications=10, jobs=2)
    kinds = "along one dimension", "at random"
    print_table(
        ["the sets differ", "rows", "SCA-P", "SCA-T3", "SCA-ECP"],
        (row(differ, n_rows) for differ in kinds for n_rows in (15, 100)),
    )
