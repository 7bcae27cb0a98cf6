"""A PyTorch optimizer for losses that are sums of many small terms."""

from .closure.warning import StructureWarning
from .constraint import Constraint
from .functional import minimize
from .optimizer import PSQN
from .problem import partition
from .result import Result

__all__ = ["PSQN", "Constraint", "Result", "StructureWarning", "minimize", "partition"]
