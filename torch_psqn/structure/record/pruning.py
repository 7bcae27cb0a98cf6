"""Drop from a record the calls that the loss does not need, such as those of a log."""

from typing import Any

from .record import Call, Record, SparseValue, Value, View, leaves


def prune(record: Record, n_parameter_storages: int) -> tuple[int, set[int]]:
    """Return the old position of the last call that is left, and the storages that matter."""
    needed = {root.storage for root in record.roots}
    places, kept = set(), []
    last_storage = n_parameter_storages - 1
    for position in reversed(range(len(record.calls))):
        call = record.calls[position]
        written = [output.storage for output in call.outputs if output]
        if not needed.isdisjoint(written):
            kept.append(position)
            last_storage = max(last_storage, *written)
            for leaf in leaves((*call.args, *call.kwargs.values()) if call.kwargs else call.args):
                if isinstance(leaf, View):
                    needed.add(leaf.storage)
                else:
                    places.add(leaf.place)
    del record.storages[max([last_storage, *needed]) + 1 :]
    places.update(initial.place for at in needed if (initial := record.storages[at].initial))
    record.calls = [record.calls[position] for position in reversed(kept)]
    record.sites = [record.sites[position] for position in reversed(kept)]
    record.values = {place: record.values[place] for place in sorted(places)}
    return kept[0] if kept else -1, needed


def renumber(record: Record, needed: set[int]) -> None:
    """Leave no trace of what was dropped, whose sizes and number may differ from point to point."""
    views = [*record.parameters, *(view for call in record.calls for view in call.outputs if view)]
    storages = {old: new for new, old in enumerate(sorted(needed | {v.storage for v in views}))}
    places = {old: new for new, old in enumerate(record.values)}

    def moved(item: Any) -> Any:
        if isinstance(item, View):
            return View(storages[item.storage], *item[1:])
        if isinstance(item, Value):
            return Value(places[item.place])
        if isinstance(item, SparseValue):
            return item._replace(indices=moved(item.indices), values=moved(item.values))
        return type(item)(map(moved, item)) if type(item) in (list, tuple) else item

    record.calls = [
        Call(op, moved(args), {k: moved(v) for k, v in kwargs.items()}, moved(outputs), in_place)
        for op, args, kwargs, outputs, in_place in record.calls
    ]
    kept = (record.storages[old] for old in storages)
    record.storages = [storage._replace(initial=moved(storage.initial)) for storage in kept]
    record.values = dict(enumerate(record.values.values()))
    record.roots = moved(record.roots)
