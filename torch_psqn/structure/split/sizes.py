"""How large an element may grow before its term is better left whole."""

import numpy as np

from ..graph.nodes import Node, UnsplittableError
from ..graph.positions import Positions, as_array
from ..graph.program import Program
from .least_squares import find_products

# Symbolic second derivatives cost the product of an element's depth and its variables squared.
MAX_DEPTH = 1000
MAX_SLOTS = 512
# Elements that all read this many of the same variables are a dense model, such as a network.
MAX_SHARED_SLOTS = 64
# A window of k variables has k²/2 second derivatives, where autograd's pass costs k. On SSIM,
# splitting is 3 times as fast as L-BFGS at 3 x 3, and 4 times as slow at 7 x 7. Least squares
# gain up to a wider one: they are mostly deconvolutions, on which L-BFGS is slow.
WIDEST_WINDOW, WIDEST_SQUARED_WINDOW = 32, 64
# So few second derivatives take a millisecond or two, whatever their shape.
_FEW_ENTRIES = 1_000_000


class Sizes:
    """Follows a program and its slots as they grow. `shared_rows` read one variable throughout."""

    def __init__(self, program: Program, slots: list[Positions], n_elements: int) -> None:
        self._program, self._slots, self._n_elements = program, slots, n_elements
        self.shared_rows: set[int] = set()
        self._depths: list[int] = []
        self._supports: list[frozenset[int]] = []
        self._next_look = WIDEST_SQUARED_WINDOW + 1

    def support(self, row: int) -> frozenset[int]:
        """The variable rows on which a row depends."""
        depths, supports = self._depths, self._supports
        for op, args, _ in self._program.rows[len(depths) :]:
            support = frozenset([len(depths)] if op == "variable" else ())
            depth = 0
            for arg in args:
                depth = max(depth, depths[arg] + 1)
                if not supports[arg] <= support:
                    support = support | supports[arg] if support else supports[arg]
            depths.append(depth)
            supports.append(support)
        return supports[row]

    def counts(self) -> tuple[int, int]:
        return len(self._slots), len(self.shared_rows)

    def excess_since(self, counts: tuple[int, int]) -> str | None:
        """Why a term that reads all the slots made since those `counts` is too large, if it is."""
        return _excess(len(self._slots) - counts[0], len(self.shared_rows) - counts[1])

    def check(self, row: int, node: Node) -> None:
        support = self.support(row)
        if self._depths[row] > MAX_DEPTH:
            raise UnsplittableError(f"ends a chain of over {MAX_DEPTH} operations", node)
        n_shared = len(support & self.shared_rows) if len(support) > MAX_SHARED_SLOTS else 0
        if excess := _excess(len(support), n_shared):
            raise UnsplittableError(excess, node)
        if len(support) >= self._next_look:  # Each look reads every slot, so they grow rarer.
            self._next_look = 2 * len(support)
            self._check_window(support, WIDEST_SQUARED_WINDOW, node)

    def check_term(self, row: int, node: Node) -> None:
        support = self.support(row)
        if self._is_costly(len(support), WIDEST_WINDOW):
            is_squared = find_products(self._program, (row,)) is not None
            self._check_window(
                support, WIDEST_SQUARED_WINDOW if is_squared else WIDEST_WINDOW, node
            )

    def check_span(self, window: int, node: Node) -> None:
        """A convolution knows its window before any of it is written out."""
        if self._is_costly(window, WIDEST_SQUARED_WINDOW):
            raise _too_wide(WIDEST_SQUARED_WINDOW, node)

    def _is_costly(self, width: int, widest: int) -> bool:
        return width > widest and self._n_elements * width**2 >= _FEW_ENTRIES

    def _check_window(self, support: frozenset[int], widest: int, node: Node) -> None:
        """In a window that slides, one variable comes to stand in every slot."""
        if self._is_costly(len(support), widest):
            slots = [as_array(self._slots[self._program.rows[leaf].detail]) for leaf in support]
            probes = slots[0][self._n_elements * np.array([382, 618]) // 1000]  # Off the borders.
            if any(at >= 0 and sum(at in slot for slot in slots) > widest for at in probes):
                raise _too_wide(widest, node)


def _excess(n_slots: int, n_shared: int) -> str | None:
    if n_slots > MAX_SLOTS:
        return f"makes an element of over {MAX_SLOTS} variables"
    if n_shared > MAX_SHARED_SLOTS:
        return f"has terms that all share over {MAX_SHARED_SLOTS} variables"
    return None


def _too_wide(widest: int, node: Node) -> UnsplittableError:
    return UnsplittableError(f"slides a window of over {widest} variables", node)
