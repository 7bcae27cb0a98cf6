"""Tell a Python check that only raises or reports from a branch that computes something else.

The bytecode after the test says which it is. Being wrong costs time and not the answer, as a run
with a guard ends with another look at the closure.
"""

import dis
import os
import sys
from functools import lru_cache
from types import CodeType, FrameType

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_PLUMBING = {"__torch_function__", "__torch_dispatch__", "handle_torch_function"}
_REPORTS = {"print", "warn", "warning", "debug", "info", "error", "critical", "exception", "write"}
_JUMPS = {*dis.hasjrel, *dis.hasjabs}
_EXITS = ("RETURN", "YIELD", "RAISE", "RERAISE")
_EFFECTS = ("POP_TOP", "STORE", "DELETE", *_EXITS)
# A longer chain of checks is taken for a branch, well before Python's recursion limit.
_MOST_NESTED = 50


def is_guard() -> bool:
    """Whether the value that is now leaving torch only decides on an exception or a message."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        code = frame.f_code
        is_ours = code.co_filename.startswith(_PACKAGE) or code.co_name in _PLUMBING
        if not is_ours and (verdict := _verdict(code, frame.f_lasti)) is not None:
            return verdict
        frame = frame.f_back
    return False


@lru_cache(maxsize=1024)
def _verdict(code: CodeType, offset: int) -> bool | None:
    """None if the value is returned, so that the caller decides."""
    flow = _Flow(code)
    start = flow.place_of(offset)
    name = flow.instructions[flow.end_of(start)].opname
    if name == "RETURN_VALUE":
        return None
    return flow.raises(start) or ("JUMP" in name and "IF" in name and flow.skip(start) != start)


class _Flow:
    """Places are indices of instructions."""

    def __init__(self, code: CodeType) -> None:
        self.instructions = list(dis.get_instructions(code))
        self._skipped: dict[int, int | None] = {}
        self._returns: dict[str, int] = {}

    def place_of(self, offset: int) -> int:
        return sum(instruction.offset <= offset for instruction in self.instructions) - 1

    def end_of(self, place: int, ends: tuple[str, ...] = _EFFECTS) -> int:
        """The first jump or effect from `place` on."""
        while True:
            instruction = self.instructions[place]
            if instruction.opcode in _JUMPS or instruction.opname.startswith(ends):
                return place
            place += 1

    def raises(self, place: int) -> bool:
        """Whether every path from `place` ends in `raise`."""
        pending, seen = [place], set()
        while pending:
            end = self.end_of(pending.pop(), _EXITS)
            last = self.instructions[end]
            if last.opname == "RAISE_VARARGS" or end in seen:
                continue
            if "JUMP" not in last.opname or last.argval < last.offset:
                return False
            seen.add(end)
            pending += [self.place_of(last.argval), *([end + 1] if "IF" in last.opname else [])]
        return True

    def skip(self, place: int, depth: int = 0) -> int | None:
        """Where all paths from `place` meet after checks and reports. None if they all raise."""
        while self.instructions[place].opname in ("NOP", "NOT_TAKEN"):
            place += 1
        if place not in self._skipped:
            self._skipped[place] = place  # For a loop that comes back here.
            if depth < _MOST_NESTED:
                self._skipped[place] = self._skip_statement(place, depth + 1)
        return self._skipped[place]

    def _skip_statement(self, place: int, depth: int) -> int | None:
        if self.raises(place):
            return None
        end = self.end_of(place)
        last, before = self.instructions[end], self.instructions[place:end]
        if last.opname == "POP_TOP":
            names = {
                i.argval for i in before if i.opname.startswith("LOAD") and i.opname != "LOAD_CONST"
            }
            return self.skip(end + 1, depth) if names & _REPORTS else place
        if last.opname.startswith("RETURN"):  # The compiler copies a short end to each path.
            return self._returns.setdefault(
                repr([(i.opname, i.arg) for i in (*before, last)]), place
            )
        if "JUMP" not in last.opname:
            return place
        target = self.skip(self.place_of(last.argval), depth)
        if "IF" not in last.opname:
            return place if any(i.opname != "EXTENDED_ARG" for i in before) else target
        ways = {target, self.skip(end + 1, depth)} - {None}
        return place if len(ways) > 1 else next(iter(ways), None)
