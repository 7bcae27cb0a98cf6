"""A PyTorch optimizer for losses that are sums of many small terms."""

from .functional import minimize
from .optimizer import PSQN
from .problem import partition
from .result import Result
from .tracking import StructureWarning

__all__ = ["PSQN", "Result", "StructureWarning", "minimize", "partition"]
