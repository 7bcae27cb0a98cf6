"""Bounds, degree and convexity of elements, inferred from their programs (the paper's 5.1).

Convex means finite and convex for all values of the variables, up to round-off. So -log(x) and
1 / x are not, and what is not proved convex may be convex all the same.
"""

from .degree import degrees_of
from .inference import convex_elements, facts_in_chunks

__all__ = ["convex_elements", "degrees_of", "facts_in_chunks"]
