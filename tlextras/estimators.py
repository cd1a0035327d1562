"""Classes in the style of TensorLy and scikit-learn, which call the functions."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from copy import copy
from importlib import import_module
from importlib.util import find_spec
from math import prod
from typing import Any, Self

import numpy as np

from .backend import Array, library_of, to_host, using
from .decomposition import SCAFit, _parafac, _sca, _tucker

__all__ = ["CP", "SCA", "Scores", "Tucker"]


class _ScikitLearn:
    """What scikit-learn asks of an estimator. It need not be installed."""

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags() if hasattr(self, "transform") else None,
            input_tags=InputTags(two_d_array=False, three_d_array=True, allow_nan=True),
        )


class _Estimator(_ScikitLearn):
    def __init__(self, rank: Any, **options: Any) -> None:
        self.rank, self._options = rank, options

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that were given."""
        return self._options

    @options.setter
    def options(self, options: dict[str, Any]) -> None:
        self._options = options

    def _function(self) -> Callable[..., Any]:
        raise NotImplementedError

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the rank and all keywords, with the defaults of those not given."""
        keywords = inspect.signature(self._function()).parameters.values()
        defaults = {p.name: p.default for p in keywords if p.kind is p.KEYWORD_ONLY}
        return {"rank": self.rank, **defaults, **self.options}

    def set_params(self, **params: Any) -> Self:
        """Change the rank or some keywords, and return this object."""
        if unknown := sorted({*params} - {*self.get_params()}):
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. It has "
                f"{', '.join(self.get_params())}."
            )
        self.rank = params.pop("rank", self.rank)
        self.options = self.options | params
        return self

    def fit(self, data: Any, y: Any = None) -> Self:
        """Fit the model, keep it as ``result_``, and return this object.

        ``y`` is ignored.
        """
        self.result_ = self._function()(data, self.rank, **self.options)
        return self

    def fit_transform(self, data: Any, y: Any = None) -> Any:
        """Fit the model, and return ``decomposition_``, as in TensorLy."""
        return self.fit(data).decomposition_

    @property
    def decomposition_(self) -> Any:
        """TensorLy's ``CPTensor`` or ``TuckerTensor``. For SCA, the result itself."""
        is_sca = isinstance(self.result_, SCAFit)
        return self.result_ if is_sca else self.result_.decomposition

    @property
    def errors_(self) -> list[float]:
        """The relative norm of the residuals after each sweep, as in TensorLy."""
        total = self.result_.sum_of_squares
        return [(loss / total) ** 0.5 for loss in self.result_.losses]

    def __repr__(self) -> str:
        given = {"rank": self.rank, **self.options}
        defaults = type(self)(None).get_params()
        shown = (
            f"{n}={v!r}" for n, v in given.items() if repr(v) != repr(defaults.get(n))
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class CP(_Estimator):
    """`tlextras.parafac` as a class. It takes that function's rank and keywords.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> tlx.estimators.CP(1, random_state=0).fit_transform(np.ones((2, 3, 4))).shape
    (2, 3, 4)
    """

    def _function(self) -> Callable[..., Any]:
        return _parafac.parafac


class Tucker(_Estimator):
    """`tlextras.tucker` as a class. It takes that function's rank and keywords.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> tlx.estimators.Tucker((1, 1, 1)).fit(np.ones((2, 3, 4))).result_.converged
    True
    """

    def _function(self) -> Callable[..., Any]:
        return _tucker.tucker


class SCA(_Estimator):
    """`tlextras.sca` as a class. It takes that function's rank and keywords.

    Examples
    --------
    >>> import numpy as np, tlextras as tlx
    >>> tlx.estimators.SCA(2, model="p").fit_transform([np.eye(3)] * 2).loadings.shape
    (3, 2)
    """

    def _function(self) -> Callable[..., Any]:
        return _sca.sca


class Scores(_ScikitLearn):
    """A scikit-learn transformer from the levels of mode 0 to their scores.

    Parameters
    ----------
    estimator : CP, Tucker or SCA
        A copy of it is fitted, and kept as ``estimator_``. For `SCA` the levels are
        the sets, and their scores are the set weights.

    Examples
    --------
    >>> import tlextras as tlx
    >>> X = tlx.simulate.cp((20, 5, 4), 2, noise=0.1, random_state=0).data
    >>> scores = tlx.estimators.Scores(tlx.estimators.CP(2, random_state=0))
    >>> scores.fit(X[:15]).transform(X[15:]).shape
    (5, 2)
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the estimator, and with ``deep`` its own, as ``estimator__rank``."""
        own = {}
        if deep and isinstance(self.estimator, _Estimator):
            own = self.estimator.get_params()
        return {"estimator": self.estimator} | {f"estimator__{n}": own[n] for n in own}

    def set_params(self, **params: Any) -> Self:
        """Change the estimator or its parameters, and return this object."""
        self.estimator = params.pop("estimator", self.estimator)
        if unknown := [name for name in params if not name.startswith("estimator__")]:
            raise ValueError(
                f"Scores has no parameter {unknown[0]!r}. For one of its estimator, "
                f"write 'estimator__{unknown[0]}'."
            )
        own = {name.removeprefix("estimator__"): params[name] for name in params}
        if own:
            self.estimator.set_params(**own)
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to an array of shape (n, ...), and return this object.

        ``y`` is ignored.
        """
        if not isinstance(self.estimator, _Estimator):
            raise TypeError(
                "estimator must be one such as tlx.estimators.CP(2), but is "
                f"{self.estimator!r}."
            )
        with _backend_of(X):
            self.estimator_ = copy(self.estimator).fit(X)
        fit = self.estimator_.result_
        self.n_features_in_ = (
            len(fit.scales) if isinstance(fit, SCAFit) else fit.shape[1]
        )
        return self

    def _fitted(self) -> Any:
        if hasattr(self, "estimator_"):
            return self.estimator_.result_
        error: Any = ValueError
        if find_spec("sklearn"):
            error = import_module("sklearn.exceptions").NotFittedError
        raise error("These Scores are not fitted yet. Call fit first.")

    def transform(self, X: Any) -> Any:
        """Return the least-squares scores of n levels, as a NumPy array (n, R)."""
        fit = self._fitted()
        mode = "set_weights" if isinstance(fit, SCAFit) else 0
        with _backend_of(X):
            scores = to_host(fit.transform(X, mode=mode))
        scores = scores.reshape(len(scores), -1)
        library = getattr(self, "_sklearn_output_config", {}).get(
            "transform", "default"
        )
        if library == "default":
            return scores
        columns = dict(zip(self.get_feature_names_out(), scores.T, strict=True))
        return import_module(library).DataFrame(columns)

    def inverse_transform(self, X: Any) -> Array:
        """Return the model of levels with the scores (n, R), as a NumPy array."""
        fit = self._fitted()
        if isinstance(fit, SCAFit):
            raise TypeError(
                "The weights of a set do not tell its rows, only their spread."
            )
        return to_host(fit.inverse_transform(fit._as_scores(to_host(X), 0)))

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return "scores0", "scores1" and so on. ``input_features`` is ignored."""
        fit = self._fitted()
        if isinstance(fit, SCAFit):
            count = fit.set_weights.shape[1]
        elif fit._is_reduced(0):
            count = fit.factors[0].shape[1]
        else:
            count = prod(fit.core.shape[1:])
        return np.array([f"scores{at}" for at in range(count)], object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Let `transform` return a "pandas" or "polars" table, unless "default"."""
        if transform not in (None, "default", "pandas", "polars"):
            raise ValueError(
                f'transform must be "default", "pandas" or "polars", not {transform!r}.'
            )
        if transform is not None:  # scikit-learn's clone copies this attribute
            self._sklearn_output_config = {"transform": transform}
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit the model, and return the scores of its levels."""
        return self.fit(X).transform(X)

    def __repr__(self) -> str:
        return f"Scores({self.estimator!r})"


def _backend_of(X: Any) -> AbstractContextManager[Any]:
    """Use the backend of some data, since a worker of scikit-learn starts on NumPy."""
    library = library_of(X[0] if isinstance(X, list | tuple) and X else X)
    return nullcontext() if library in (None, "numpy") else using(str(library))
