"""Simulated spike counts of 80 neurons in 50 bins of 80 trials."""

import numpy as np

RANK = 4


def spikes(level: float, seed: int, shape: tuple = (80, 50, 80)) -> tuple:
    """Return counts with a mean of ``level``, and their rates.

    Neurons have log-normal gains and gamma loadings, the curves are bells, and two
    fifths of the spikes come from the neurons' baselines.
    """
    rng, (n_neurons, n_bins, n_trials) = np.random.default_rng(seed), shape
    gains = rng.lognormal(0, 0.5, n_neurons)
    loadings = gains[:, None] * rng.gamma(0.5, size=(n_neurons, RANK))
    distances = np.linspace(0, 1, n_bins)[:, None] - np.linspace(0.15, 0.85, RANK)
    curves = np.exp(-0.5 * (distances / rng.uniform(0.06, 0.15, RANK)) ** 2)
    trials = rng.gamma(2, size=(n_trials, RANK))
    evoked = np.einsum("ir,jr,kr->ijk", loadings, curves, trials)
    baselines = gains[:, None, None] / gains.mean()
    rates = level * (0.6 * evoked / evoked.mean() + 0.4 * baselines)
    return rng.poisson(rates), rates
