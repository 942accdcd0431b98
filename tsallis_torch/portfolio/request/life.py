"""How long the investor may live, by Gompertz's law."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from tsallis_torch._common.messages import option

_DISPERSION = 10.0  # The years in which the rate of death grows e-fold, about as in rich countries' tables.
_LAST_SURVIVAL = 0.01
_HIGHEST_EXPECTANCY = 120


@dataclass(frozen=True)
class Life:
    """A life that ends at the age `expectancy` on average, with the yearly rate of death `hazard` today."""

    expectancy: float
    hazard: float

    @classmethod
    def checked(cls, age: float | None, expectancy: float) -> Self:
        """Return the law under which someone of `age` dies at `expectancy` on average."""
        from scipy.optimize import brentq
        from scipy.special import hyperu

        named = option("life_expectancy", f"{expectancy:g}")
        if age is None:
            raise ValueError(f"{named} is an age, so it needs yours today; set {option('age', 'AGE')}.")
        if not age < expectancy <= _HIGHEST_EXPECTANCY:
            raise ValueError(
                f"{named} must be above your age of {age:g}, and at most {_HIGHEST_EXPECTANCY}; give the age "
                "that someone like you, who has lived until today, reaches on average."
            )

        def spare_years(log_hazard: float) -> float:
            """The mean of the years left is b exp(x) E1(x), where b is the dispersion and x = b hazard."""
            return _DISPERSION * hyperu(1, 1, _DISPERSION * math.exp(log_hazard)) - (expectancy - age)

        return cls(expectancy, math.exp(brentq(spare_years, -40, 40)))

    def survival(self, years: np.ndarray) -> np.ndarray:
        """Return the chance of being alive after each number of years."""
        return np.exp(-self.hazard * _DISPERSION * np.expm1(years / _DISPERSION))

    @property
    def horizon(self) -> int:
        """The whole years after which hardly anyone is alive."""
        return math.ceil(_DISPERSION * math.log1p(-math.log(_LAST_SURVIVAL) / (self.hazard * _DISPERSION)))
