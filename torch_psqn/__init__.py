"""A PyTorch optimizer for losses that are sums of many small terms."""

from .problem import partition
from .tracking import StructureWarning

__all__ = ["StructureWarning", "partition"]
