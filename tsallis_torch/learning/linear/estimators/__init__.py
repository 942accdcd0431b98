"""The ways to estimate Theta from transitions, one a file."""

from collections.abc import Callable

from tsallis_torch.learning.linear.estimators.instrumental import Instrumental, WeightedInstrumental
from tsallis_torch.learning.linear.estimators.least_squares import LeastSquares
from tsallis_torch.learning.linear.estimators.protocol import Estimator, Task
from tsallis_torch.learning.linear.estimators.recursive import Recursive

ESTIMATORS: dict[str, Callable[[Task], Estimator]] = {
    "weighted_iv": WeightedInstrumental,
    "iv": Instrumental,
    "recursive": Recursive,
    "ols": LeastSquares,
}
