"""Complex arithmetic, as the real rules applied to pairs of nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from ..graph.nodes import Literal, Node, Operand, UnsplittableError, as_node, expand, pointwise
from ..graph.shaping import Axes, equal, exp, log, square, stack, total, unbind, where
from .products import dot, matrix_product
from .registry import Rule, SparseConstant, rule

# Integer powers up to this one are products, which have a derivative at 0.
_HIGHEST_PRODUCT = 64
_LINEAR = {
    *("add", "sub", "rsub", "neg", "clone", "copy", "fill", "zero", "_to_copy", "where"),
    *("sum", "mean", "cumsum", "trace", "index", "index_select", "gather", "take", "masked_select"),
    *("cat", "stack", "repeat", "roll", "flip", "tril", "triu", "diag_embed", "masked_fill"),
    *("constant_pad_nd", "reflection_pad1d", "reflection_pad2d", "replication_pad1d"),
    *("replication_pad2d", "index_put", "_index_put_impl", "index_add", "index_copy", "scatter"),
    *("scatter_add", "slice_scatter", "select_scatter", "slice_backward", "select_backward"),
}
# The mask or index of an op, which may be a node too.
_CHOICE_AT = {"where": 0, "masked_fill": 1, "index": 1, "take": 1, "gather": 2, "index_select": 2}
# Where these get a tensor of integers, it holds numbers and not places.
_PROMOTING = {"add", "sub", "rsub", "where", "copy"}
_BILINEAR = {"mm", "bmm", "mv", "dot", "_sparse_mm", "linalg_cross"}


@dataclass(frozen=True)
class Complex:
    real: Node
    imag: Node

    @classmethod
    def of(cls, operand: "Complex | Operand") -> "Complex":
        if isinstance(operand, Complex):
            return operand
        node = as_node(operand)
        return cls(node, expand(_ZERO, node.shape))

    @classmethod
    def unpacked(cls, pairs: Node) -> "Complex":
        return cls(*unbind(pairs, -1))


_ZERO = Literal(0)
Number = Complex | Operand


def complex_rule(name: str, real_rule: Callable[[], Rule]) -> Callable[..., Complex | Node]:
    """The rule of an op with a complex argument or result, given how to get the one for reals."""
    if name in _FORMULAS:
        return _FORMULAS[name]
    if name in _LINEAR:
        return partial(_linear, name, real_rule())
    if name in _BILINEAR:
        return partial(_bilinear, real_rule())
    raise UnsplittableError("has no rule for complex numbers")


def _linear(name: str, real_rule: Rule, *args: Any, **kwargs: Any) -> Complex:
    if any(isinstance(value, Complex) for value in kwargs.values()):
        raise UnsplittableError("has a complex factor")

    numbers = (Complex, Node, Tensor) if name in _PROMOTING else (Complex, Node)

    def part(argument: Any, which: str) -> Any:
        if isinstance(argument, list):
            return [part(item, which) for item in argument]
        is_number = isinstance(argument, numbers)
        return getattr(Complex.of(argument), which) if is_number else argument

    def apply(which: str) -> Any:
        parts = (a if at == _CHOICE_AT.get(name) else part(a, which) for at, a in enumerate(args))
        return real_rule(*parts, **kwargs)

    return Complex(apply("real"), apply("imag"))


def _parts(factor: Any) -> tuple[Any, Any]:
    """The imaginary part is None for a real factor."""
    if isinstance(factor, SparseConstant) and isinstance(factor.values, Complex):
        real, imag = (factor._replace(values=part) for part in _parts(factor.values))
        return real, imag
    return (factor.real, factor.imag) if isinstance(factor, Complex) else (factor, None)


def _bilinear(product: Callable[..., Any], x: Any, y: Any, *args: Any, **kwargs: Any) -> Complex:
    def times(u: Any, v: Any) -> Node:
        return product(u, v, *args, **kwargs)

    (a, b), (c, d) = _parts(x), _parts(y)
    if b is None or d is None:
        return Complex(times(a, c), times(a, d) if b is None else times(b, c))
    return Complex(times(a, c) - times(b, d), times(a, d) + times(b, c))


_multiply = partial(_bilinear, partial(pointwise, "mul"))


def _add_product(start: Number, a: Any, b: Any, beta: Any = None, alpha: Any = None) -> Complex:
    first, second = Complex.of(start), _bilinear(matrix_product, a, b)
    first = first if beta is None else _multiply(first, beta)
    second = second if alpha is None else _multiply(second, alpha)
    return Complex(first.real + second.real, first.imag + second.imag)


rule("_neg_view")(Node.__neg__)  # The imaginary part of a conjugate.


def _conjugate(z: Complex) -> Complex:
    return Complex(z.real, -z.imag)


def _squared_modulus(z: Complex) -> Node:
    return square(z.real) + square(z.imag)


def _modulus(z: Complex) -> Node:
    return pointwise("root", _squared_modulus(z))


def _angle(z: Complex) -> Node:
    is_zero = equal(_squared_modulus(z), 0)  # There torch gives the slope 0.
    return pointwise("atan2", where(is_zero, 0, z.imag), where(is_zero, 1, z.real))


def _divide(x: Number, y: Number) -> Complex:
    if isinstance(y, Complex):
        x, y = _multiply(x, _conjugate(y)), _squared_modulus(y)
    z = Complex.of(x)
    return Complex(z.real / y, z.imag / y)


def _polar(modulus: Node, angle: Node) -> Complex:
    return Complex(modulus * pointwise("cos", angle), modulus * pointwise("sin", angle))


def _exp(z: Complex) -> Complex:
    return _polar(exp(z.real), z.imag)


def _log(z: Complex) -> Complex:
    return Complex(0.5 * log(_squared_modulus(z)), _angle(z))


def _power(base: Number, exponent: Any) -> Complex:
    z = Complex.of(base)
    if isinstance(exponent, complex):
        exponent = Complex(Literal(exponent.real), Literal(exponent.imag))
    if not isinstance(exponent, int | float) or exponent % 1 or abs(exponent) > _HIGHEST_PRODUCT:
        return _exp(_multiply(_log(z), exponent))
    if exponent < 0:
        return _divide(1, _power(z, -exponent))
    if exponent < 2:
        return z if exponent else Complex.of(1)
    half = _power(z, exponent // 2)
    return _multiply(_multiply(half, half), z) if exponent % 2 else _multiply(half, half)


def _wave(names: tuple[str, str, str, str], sign: int, z: Complex) -> Complex:
    """The addition theorems, such as sin(a + ib) = sin a cosh b + i cos a sinh b."""
    p, q, r, s = map(pointwise, names, (z.real, z.imag) * 2)
    return Complex(p * q, r * s if sign > 0 else -(r * s))


_sin = partial(_wave, ("sin", "cosh", "cos", "sinh"), 1)
_cos = partial(_wave, ("cos", "cosh", "sin", "sinh"), -1)
_sinh = partial(_wave, ("sinh", "cos", "cosh", "sin"), 1)
_cosh = partial(_wave, ("cosh", "cos", "sinh", "sin"), 1)


def _tanh(z: Complex) -> Complex:
    """By the addition theorem, which does not overflow."""
    t, u = pointwise("tanh", z.real), pointwise("tan", z.imag)
    return _divide(Complex(t, u), Complex(as_node(1), t * u))


def _norm(z: Complex, order: float = 2, dim: Axes = None, keepdim: bool = False, **_: Any) -> Node:
    if order != 2:
        raise UnsplittableError("has a rule for complex numbers only in the 2-norm")
    return pointwise("root", total(_squared_modulus(z), dim, keepdim))


_FORMULAS: dict[str, Callable[..., Complex | Node]] = {
    **dict.fromkeys(("_conj", "_conj_physical", "conj_physical"), _conjugate),
    **dict.fromkeys(("addmm", "baddbmm", "_sparse_addmm"), _add_product),
    "complex": Complex,
    "polar": _polar,
    "view_as_complex": Complex.unpacked,
    "view_as_real": lambda z: stack([z.real, z.imag], -1),
    "abs": _modulus,
    "angle": _angle,
    "sgn": lambda z: _divide(z, where(_modulus(z), _modulus(z), 1)),
    "linalg_vector_norm": _norm,
    "mul": _multiply,
    "vdot": lambda x, y: _bilinear(dot, _conjugate(x), y),
    "div": _divide,
    "reciprocal": partial(_divide, 1),
    "pow": _power,
    "sqrt": lambda z: _power(z, 0.5),
    "rsqrt": lambda z: _power(z, -0.5),
    "exp": _exp,
    "log": _log,
    "sin": _sin,
    "cos": _cos,
    "tan": lambda z: _divide(_sin(z), _cos(z)),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
}
