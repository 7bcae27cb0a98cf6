"""The test problems of Bigeon, Orban and Raynaud (2023), in vectorised PyTorch for any size.

The formulas and starting points are those of OptimizationProblems.jl (Orban, Siqueira and
contributors), which takes most of them from CUTEst and from the collection of Luksan, Matonoha
and Vlcek. Where it departs from the CUTEst problem of the same name, so does this package.
"""

from ._catalog import NAMES, Problem, get

__all__ = ["NAMES", "Problem", "get"]
