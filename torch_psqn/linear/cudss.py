"""Cholesky's factorisation on a GPU by cuDSS, through nvmath-python. It keeps its analysis."""

import ctypes
import importlib
import importlib.util
import logging
import warnings
import weakref
from functools import cache

import torch
from torch import Tensor

from ..kernels import backend
from ..kernels.sparse import Pattern
from .preconditioner import in_iterations

NOT_INSTALLED = "nvmath-python is not installed"
# nvmath times each call, and so waits for the GPU, if its logger takes INFO.
_log = logging.getLogger("torch_psqn.cudss")
_log.setLevel(logging.WARNING)


class Cudss:
    """Construction analyses the pattern; `peak_bytes` are not taken until `factor`."""

    def __init__(self, pattern: Pattern, dtype: torch.dtype) -> None:
        advanced = importlib.import_module("nvmath.sparse.advanced")
        self._bindings = importlib.import_module("nvmath.bindings.cudss")
        self._pattern, self._rows = pattern, pattern.rows()
        identity = (self._rows == pattern.indices).to(dtype)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            matrix = torch.sparse_csr_tensor(
                pattern.indptr,
                pattern.indices,
                identity,
                (pattern.size, pattern.size),
                device=pattern.device,
                check_invariants=False,
            )
        # Both are changed in place: to give the solver another matrix would void its analysis.
        self._values, self._right_side = matrix.values(), identity.new_zeros(pattern.size)
        self._scales: Tensor | None = None
        options = advanced.DirectSolverOptions(
            sparse_system_type=advanced.DirectSolverMatrixType.SPD,
            sparse_system_view=advanced.DirectSolverMatrixViewType.UPPER,
            logger=_log,
        )
        self._solver = advanced.DirectSolver(matrix, self._right_side, options=options)
        # nvmath frees nothing unasked. At exit, CUDA may have gone first.
        weakref.finalize(self, self._solver.free).atexit = False
        # cuDSS replaces any smaller pivot, and its default in float32 is 1e-5.
        self._solver.factorization_config.pivot_eps = torch.finfo(dtype).eps
        memory = self._solver.plan().memory_estimates
        self.peak_bytes = int(memory.peak_device_memory)
        # The weights are SparseLdlt's, for want of measurements, with all columns taken alike.
        entries = int(memory.permanent_device_memory) / dtype.itemsize
        multiply_adds = entries**2 / pattern.size
        self.name = "cudss"
        self.cost = in_iterations(20_000 + 1.5 * entries + multiply_adds / 30, pattern)
        self.solve_cost = in_iterations(10_000 + 0.8 * entries + 8 * pattern.size, pattern)

    def factor(self, values: Tensor) -> bool:
        self._scales = None
        # The threshold for pivots is absolute, so the diagonal is scaled to 1.
        scales = values.index_select(0, self._pattern.diagonal).rsqrt()
        torch.mul(values, scales.index_select(0, self._rows), out=self._values)
        self._values.mul_(scales.index_select(0, self._pattern.indices))
        if not self._values.isfinite().all():
            return False
        self._forget_failure()
        if self._solver.factorize().info == 0:
            self._scales = scales
        return self._scales is not None

    def solve(self, r: Tensor) -> Tensor:
        if self._scales is None:
            raise RuntimeError("solve needs a successful factor")
        torch.mul(r, self._scales, out=self._right_side)
        return self._solver.solve().mul_(self._scales)

    def _forget_failure(self) -> None:
        """cuDSS reports a failure for ever unless it is cleared, as CUDSS.jl also does."""
        zero, solver, info = ctypes.c_int(0), self._solver, self._bindings.DataParam.INFO
        address, size = ctypes.addressof(zero), ctypes.sizeof(zero)
        self._bindings.data_set(solver.handle, solver.data_ptr, info, address, size)


def cudss_factorisation(pattern: Pattern, dtype: torch.dtype, memory_budget: int) -> Cudss | None:
    """Return None where cuDSS cannot serve. Its bits vary, so deterministic mode rules it out."""
    if torch.are_deterministic_algorithms_enabled() or cudss_obstacle(pattern.device) is not None:
        return None
    if 2 * pattern.nnz * dtype.itemsize > memory_budget:
        return None
    found = Cudss(pattern, dtype)
    return found if found.peak_bytes <= memory_budget else None


@cache
def cudss_obstacle(device: torch.device) -> str | None:
    """Return why cuDSS cannot run on `device`, or None if it has proved right there."""
    if not backend.is_cuda(device):
        return "it needs a CUDA device"
    if importlib.util.find_spec("nvmath") is None:
        return NOT_INSTALLED
    try:
        _self_check(device)
    except Exception as error:  # However it fails, the host can still factorise.
        reason = f"it failed its check ({error})"
        warnings.warn(
            f"torch_psqn does without cuDSS on {device}: {reason}. Install torch-psqn's extra "
            "`cu12` or `cu13`, whichever matches torch.version.cuda.",
            RuntimeWarning,
            stacklevel=2,
        )
        return reason
    return None


def _self_check(device: torch.device) -> None:
    """Raise unless a string's matrix is solved, before and after an indefinite one is refused."""
    size = 100
    indptr = (2 * torch.arange(size + 1, device=device)).clamp_max(2 * size - 1)
    entries = torch.arange(2 * size - 1, device=device)
    pattern = Pattern.from_rows(indptr.int(), ((entries + 1) // 2).int())
    for dtype in (torch.float32, torch.float64):
        solver = Cudss(pattern, dtype)
        expected = torch.arange(size, dtype=dtype, device=device).cos()
        padded = torch.nn.functional.pad(expected, (1, 1))
        for diagonal in (3, 1, 4):
            is_definite = solver.factor(torch.where(entries % 2 == 0, diagonal, -1).to(dtype))
            if is_definite != (diagonal >= 2):
                raise RuntimeError(f"it misjudged whether a matrix is definite in {dtype}")
            if is_definite:
                found = solver.solve(diagonal * expected - padded[2:] - padded[:-2])
                if not (found - expected).abs().max() <= 100 * torch.finfo(dtype).eps:
                    raise RuntimeError(f"its solution is wrong in {dtype}")
