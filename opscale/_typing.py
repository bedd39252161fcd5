"""Type aliases shared by every layer."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Array = NDArray[Any]
Seed = int | np.random.SeedSequence | np.random.Generator | None
PlotAxes: TypeAlias = "Axes | Sequence[Axes] | None"
