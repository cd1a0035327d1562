"""A constraint of your own: components that repeat with a period."""

import numpy as np

import tlextras as tlx
from tlextras.backend import Tensor
from tlextras.testing import check_constraint


class Periodic(tlx.Constraint):
    """Levels that lie a whole number of periods apart are equal."""

    sign_free = linear = True  # sums and negatives of periodic vectors are periodic
    level = "free"  # and so are constants

    def __init__(self, size: int, period: int) -> None:
        phase = np.arange(size) % period
        same = phase[:, None] == phase
        self.averages = same / same.sum(0)  # arrays move to the device by themselves

    def project(self, components: Tensor) -> Tensor:
        """Return the nearest periodic vectors: the mean of each phase."""
        return components @ self.averages


check_constraint(Periodic(12, 4), size=12)
X = tlx.simulate.cp((5, 6, 12), 2, noise=0.1, random_state=0).data
print(tlx.parafac(X, 1, constraints={2: Periodic(12, 4)}, random_state=0))
