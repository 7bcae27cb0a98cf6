"""nvmath's DirectSolver with SciPy in place of cuDSS. Its options and enums are nvmath's own.

It keeps to nvmath's order of calls and checks of the operands, and has two habits of cuDSS that
its other users report: a failure stays in `info` until cleared, and small pivots are replaced.
"""

import ctypes
from collections import Counter
from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.sparse
import stand_in_device
import torch
from nvmath.bindings import cudss
from nvmath.sparse import advanced
from stand_in_device import is_on_device, on_device, on_host

calls = Counter()
_solvers = {}


class FactorizationConfig:
    __slots__ = ("pivot_eps",)


class FactorizationInfo:
    __slots__ = ("_failure",)

    @property
    def info(self):
        stand_in_device.state.synchronisations += 1
        return self._failure


class DirectSolver:
    def __init__(self, a, b, *, options=None, execution=None, stream=None):
        assert isinstance(options, advanced.DirectSolverOptions) and execution is None
        assert options.sparse_system_type == advanced.DirectSolverMatrixType.SPD
        self._view = options.sparse_system_view
        parts = a.values(), a.col_indices(), a.crow_indices()
        if a.layout != torch.sparse_csr or not all(map(is_on_device, (*parts, b))):
            raise TypeError("the operands must be a CSR matrix and a vector on one device")
        if not (parts[1].dtype == parts[2].dtype == torch.int32 and parts[0].dtype == b.dtype):
            raise TypeError("the dtypes of the operands do not match")
        if a.shape != (len(b), len(b)) or not all(t.is_contiguous() for t in (*parts, b)):
            raise TypeError("the operands have the wrong shape or layout")
        # cuDSS holds pointers: it sees a change in place, and no other.
        self._parts, self._b = [on_host(part).numpy() for part in parts], on_host(b).numpy()
        self._factor, self._is_planned, self._is_factorized = None, False, False
        self._info, self._config = FactorizationInfo(), FactorizationConfig()
        self._info._failure = 0
        self._config.pivot_eps = 1e-5 if b.dtype == torch.float32 else 1e-13
        self.handle, self.data_ptr = id(self), id(self._info)
        _solvers[self.handle, self.data_ptr] = self

    @property
    def factorization_config(self):
        return self._config

    def plan(self, *, stream=None):
        self._begin("plan", True, "")
        stand_in_device.state.synchronisations += 1
        self._is_planned = True
        memory = np.zeros((), advanced.memory_estimates_dtype).view(np.recarray)
        memory.permanent_device_memory = 2 * self._parts[0].nbytes
        memory.peak_device_memory = 10 * self._parts[0].nbytes
        return SimpleNamespace(memory_estimates=memory)

    def factorize(self, *, stream=None):
        self._begin("factorize", self._is_planned, "plan")
        matrix = scipy.sparse.csr_array(tuple(self._parts), shape=self._b.shape * 2).toarray()
        assert np.isfinite(matrix).all(), "cuDSS does not say what it makes of NaN"
        is_lower = self._view == advanced.DirectSolverMatrixViewType.LOWER
        (potrf,) = scipy.linalg.get_lapack_funcs(["potrf"], [matrix])
        factor, failure = potrf(matrix, lower=is_lower)
        np.fill_diagonal(factor, factor.diagonal().clip(self._config.pivot_eps**0.5))
        self._factor = None if failure else (factor, is_lower)
        self._info._failure = self._info._failure or failure
        self._is_factorized = True
        return self._info

    def solve(self, *, stream=None):
        self._begin("solve", self._is_factorized, "factorize")
        assert self._factor is not None, "the last factorisation failed"
        solution = scipy.linalg.cho_solve(self._factor, self._b, check_finite=False)
        return on_device(torch.from_numpy(solution))

    def free(self):
        calls["free"] += _solvers.pop((self.handle, self.data_ptr), None) is not None

    def _begin(self, call, is_ready, earlier):
        if (self.handle, self.data_ptr) not in _solvers:
            raise RuntimeError("the solver cannot be used after it is freed")
        if not is_ready:
            raise RuntimeError(f"{call} cannot be performed before {earlier}() has been called")
        calls[call] += 1
        stand_in_device.state.ops += 1


def data_set(handle, data, param, value, size_in_bytes):
    assert param == cudss.DataParam.INFO and size_in_bytes == ctypes.sizeof(ctypes.c_int)
    _solvers[handle, data]._info._failure = ctypes.c_int.from_address(value).value


def install(monkeypatch):
    calls.clear()
    monkeypatch.setattr(advanced, "DirectSolver", DirectSolver)
    monkeypatch.setattr(cudss, "data_set", data_set)
