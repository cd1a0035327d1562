"""How well the random starts of a CP model agree (Williams et al. 2018)."""

import inspect
from typing import Any

import numpy as np

from ..decomposition import CPFit
from ..exceptions import collecting
from ..metrics import congruence
from .jobs import draw_seeds

_STARTS = 10


def similarities(fitter: Any, data: Any, fit: Any, seed: int) -> tuple[float, ...]:
    """Return the congruence of some random starts' solutions with the best of all.

    A search drops starts early, and its first may ignore the seed. So these are calls
    of their own, with one random start each.
    """
    if not isinstance(fit, CPFit):
        raise ValueError('"similarity" needs CP fits. For others, use "split_half".')
    parameters = inspect.signature(fitter).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if not (takes_any or {"n_starts", "random_state"} <= parameters.keys()):
        raise ValueError(
            '"similarity" needs a function with n_starts and random_state.'
        )
    keywords: dict[str, Any] = {"n_starts": 1}
    if takes_any or "init" in parameters:
        keywords["init"] = "random"
    seeds = draw_seeds(np.random.default_rng(seed), _STARTS)
    with collecting():  # a poor start tells by its similarity, and needs no advice
        fits = [fit, *(fitter(data, **keywords, random_state=each) for each in seeds)]
    best = min(fits, key=lambda each: each.losses[-1])
    return tuple(float(congruence(best, each)) for each in fits if each is not best)
