"""The kinds of problem that a model solves, and the arrays in which all of them are held."""

from typing import Any, Final, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Task: TypeAlias = Literal["multiclass", "multilabel", "regression"]
MULTICLASS: Final = "multiclass"
MULTILABEL: Final = "multilabel"
REGRESSION: Final = "regression"

Codes: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Targets: TypeAlias = NDArray[Any]
"""By task: a class code for each case, booleans as cases by classes, or a number for each case."""

# The code of a case to which a model gave no class.
NO_PREDICTION = -1
