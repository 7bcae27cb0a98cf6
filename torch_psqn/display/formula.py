"""A group's formula in one short line."""

from functools import cache

from ..structure.split.group import Group

_WIDTH = 56
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_INFIX = {
    "lt": (" < ", _COMPARISON),
    "le": (" <= ", _COMPARISON),
    "eq": (" == ", _COMPARISON),
    "add": (" + ", _SUM),
    "sub": (" - ", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "pow": ("^", _POWER),
}
_NAMES = {"select": "where", "root": "sqrt"}
_ELIDED = "..."

# A piece of the line, and how tightly its outermost operator binds.
Text = tuple[str, int]


def formula_line(group: Group, n_variables: int) -> str:
    """x is a variable, s a long sum of variables, and c a constant that differs among elements.

    What is nested too deeply to fit is elided.
    """
    rows, data = group.formula.rows, group.data()
    varied: dict[int, str] = {}

    @cache
    def leaf(number: int) -> Text:
        op, _, detail = rows[number]
        if op == "variable":
            at = group.index[detail]
            return (
                f"{'s' if ((at >= n_variables) & (at < group.size)).any() else 'x'}{detail}",
                _ATOM,
            )
        if op == "data" and (data[detail] != data[detail][0]).any():
            return varied.setdefault(number, f"c{len(varied)}"), _ATOM
        return _number(data[detail][0] if op == "data" else detail)

    @cache
    def text(number: int, depth: int) -> Text:
        op, args, detail = rows[number]
        if not args:
            return leaf(number)
        if not depth:
            return _ELIDED, _ATOM
        return _applied(op, detail, [text(arg, depth - 1) for arg in args])

    line = _ELIDED
    for depth in range(1, _WIDTH):
        varied.clear()
        leaf.cache_clear()
        text.cache_clear()
        terms = [text(output, depth)[0] for output in group.formula.outputs[:3]]
        deeper = " + ".join(terms).replace("+ -", "- ")
        deeper += f" + {_ELIDED}" * (len(group.formula.outputs) > 3)
        if len(deeper) > _WIDTH:
            break
        line = deeper
        if _ELIDED not in "".join(terms):
            break
    return line


def _number(value: float) -> Text:
    return f"{value:.3g}", _PRODUCT if value < 0 else _ATOM


def _applied(op: str, detail: object, args: list[Text]) -> Text:
    if op in ("square", "power"):
        op, args = "pow", [*args, _number(detail if isinstance(detail, float) else 2)]
    if op == "mul" and args[0][0] in ("1", "-1"):
        return args[1] if args[0][0] == "1" else _applied("neg", None, args[1:])
    if op in ("add", "sub") and args[1][0] == "0":
        return args[0]
    if op == "neg":
        return f"-{_enclosed(args[0], _POWER)}", _PRODUCT
    if op == "pick":
        return f"{args[0][0]}[{detail}]", _ATOM
    if op not in _INFIX:
        return f"{_NAMES.get(op, op)}({', '.join(text for text, _ in args)})", _ATOM
    symbol, binding = _INFIX[op]
    left = _enclosed(args[0], binding + (op == "pow"))
    right = _enclosed(args[1], binding + (op not in ("add", "mul")))
    return left + symbol + right, binding


def _enclosed(text: Text, binding: int) -> str:
    return text[0] if text[1] >= binding else f"({text[0]})"
