"""Merge families over the same variables, so that they share their work and one matrix."""

from dataclasses import dataclass

from ..graph.program import Program

# Sharing work stops paying for the larger matrix beyond this many variables.
_MAX_MERGED = 32
# A variable in very many clusters (an arrowhead) must not make the search quadratic.
_CANDIDATES_PER_SLOT = 8


@dataclass
class _Cluster:
    members: list[int]
    slots: set[int]
    work: int


def merge(
    program: Program, rows: list[int], supports: list[frozenset[int]], *, for_shared_work: bool
) -> list[list[int]]:
    """Partition `rows` into the terms of merged elements. `supports` has the rows' variables."""
    work = _work(program) if for_shared_work and len(rows) > 1 else None
    singles = [
        _Cluster([place], set(slots), work[row] if work else 0)
        for place, (row, slots) in enumerate(zip(rows, supports, strict=True))
    ]
    clusters: list[_Cluster] = []
    by_slot: dict[int, list[_Cluster]] = {}
    for single in sorted(singles, key=lambda cluster: -len(cluster.slots)):
        near = (c for slot in single.slots for c in by_slot.get(slot, [])[-_CANDIDATES_PER_SLOT:])
        paying = [c for c in near if _pays(c, single, for_shared_work)]
        if paying:
            # The nearest in program order keeps the terms of one loop pass together.
            target = min(
                paying,
                key=lambda c: (len(single.slots - c.slots), _distance(c, single)),
            )
        else:
            target = _Cluster([], set(), 0)
            clusters.append(target)
        for slot in single.slots - target.slots:
            by_slot.setdefault(slot, []).append(target)
        target.members += single.members
        target.slots |= single.slots
        target.work |= single.work
    return [[rows[place] for place in cluster.members] for cluster in clusters]


def _distance(cluster: _Cluster, single: _Cluster) -> tuple[int, int]:
    gap = cluster.members[0] - single.members[0]
    return abs(gap), len(cluster.members)


def _work(program: Program) -> list[int]:
    """For each row, a bit for each nonlinear op that it needs."""
    work: list[int] = []
    n_bits = 0
    for number, (_, args, _) in enumerate(program.rows):
        needed = 0
        for arg in args:
            needed |= work[arg]
        if args and program.varies[number] and not program.is_linear(number):
            needed, n_bits = needed | 1 << n_bits, n_bits + 1
        work.append(needed)
    return work


def _pays(a: _Cluster, b: _Cluster, for_shared_work: bool) -> bool:
    union = len(a.slots | b.slots)
    if union == len(a.slots):
        return True
    if not for_shared_work or union > _MAX_MERGED:
        return False
    return union**2 <= len(a.slots) ** 2 + len(b.slots) ** 2 or bool(a.work & b.work)
