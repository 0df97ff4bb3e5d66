"""Black-box optimization over mixed continuous, integer, binary and categorical variables.

The names in `__all__` are the public interface. Numba is loaded only when the first optimizer is made.
"""

from optimizer.ask_tell import Optimizer, create
from optimizer.driver.monitor import Result
from optimizer.methods.variants.interface import PopulationVariant, Variant
from optimizer.minimizing import minimize
from optimizer.spaces.space import Space
from optimizer.spaces.variables import Binary, Categorical, Integer, Ordinal, Real

__all__ = [
    "Binary",
    "Categorical",
    "Integer",
    "Optimizer",
    "Ordinal",
    "PopulationVariant",
    "Real",
    "Result",
    "Space",
    "Variant",
    "create",
    "minimize",
]
