"""One eigenvector of a symmetric 3 by 3 matrix in closed form, which leaves Jacobi one rotation.

Of three eigenvalues, the one farthest from their mean stands apart, so it and its vector are well
conditioned however close the other two are (Scherzinger and Dohrmann, 2008).
"""

import math

from .scalars import Matrix, Scalar, dot


def deflating_basis(a: Matrix, eps: float) -> Matrix:
    """Orthonormal rows, of which the first is an eigenvector. The entries of `a` are about 1."""
    # From differences, so that the trace is 0 even where the entries nearly cancel.
    first, second = a[0][0] - a[1][1], a[1][1] - a[2][2]
    xx, yy = (first * 2 + second) * (1 / 3), (second - first) * (1 / 3)
    entries = [xx, yy, -(xx + yy), a[1][2], a[0][2], a[0][1]]
    spread = (dot(entries[:3], entries[:3]) + dot(entries[3:], entries[3:]) * 2) * (1 / 6)
    unit = (spread + eps**4).apply("sqrt").inverse()
    xx, yy, zz, yz, xz, xy = (entry * unit for entry in entries)
    determinant = xx * (yy * zz - yz * yz) + xy * (yz * xz * 2 - xy * zz) - xz * xz * yy
    root = _largest_root(abs(determinant))
    value = (determinant < 0).select(-root, root)
    xx, yy, zz = xx - value, yy - value, zz - value
    # Each column of the adjugate is a multiple of the vector. The longest has the largest diagonal.
    across = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - yz * xx
    columns = [
        [yy * zz - yz * yz, across[0], across[1]],
        [across[0], xx * zz - xz * xz, across[2]],
        [across[1], across[2], xx * yy - xy * xy],
    ]
    best, largest = columns[0], columns[0][0]
    for k in (1, 2):
        wins, largest = largest < columns[k][k], largest.apply("max", columns[k][k])
        best = [wins.select(new, old) for new, old in zip(columns[k], best, strict=True)]
    inverse = dot(best, best).apply("sqrt").inverse()
    return _completed(*(entry * inverse for entry in best))


def _largest_root(constant: Scalar) -> Scalar:
    """Of t³ - 3t = constant in [0, 2]. The chord has two digits, and Newton doubles them."""
    t = constant * (1 - math.sqrt(3) / 2) + math.sqrt(3)
    for _ in range(4):
        squared = t * t
        t = t - (t * (squared + -3) - constant) / (squared * 3 + -3)
    return t


def _completed(x: Scalar, y: Scalar, z: Scalar) -> Matrix:
    """A unit vector and two across it, from the reflection that takes it to an axis."""
    sign = (z < 0).select(-1, 1)
    factor = -(sign + z).inverse()
    mixed = x * y * factor
    return [[x, y, z], [x * x * factor + sign, mixed, -x], [mixed, y * y * factor + sign, -y]]
