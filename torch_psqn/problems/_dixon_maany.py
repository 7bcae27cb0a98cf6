"""The twelve Dixon-Maany problems E to P: one formula with different weights."""

from functools import partial

from torch import Tensor

from ._definition import Definition, LossAndStart, Space, multiple_of


def dixmaan(
    space: Space, *, neighbour_scale: float, far_scale: float, powers: tuple[int, int]
) -> LossAndStart:
    """`powers` are the exponents of i / n in the weights of the quadratic and the sextic terms."""
    third = space.n // 3
    position = space.ranks() / space.n
    quadratic_weight, sextic_weight = (position**power for power in powers)
    square_weight = space.cast(quadratic_weight)
    neighbour_weight = space.cast(neighbour_scale * sextic_weight[:-1])
    far_weight = space.cast(far_scale * sextic_weight[:-third])
    product_weight = space.cast(far_scale * quadratic_weight[:third])

    def loss(x: Tensor) -> Tensor:
        total = (
            1
            + (square_weight * x**2).sum()
            + (far_weight * x[:-third] ** 2 * x[third:] ** 4).sum()
            + (product_weight * x[:third] * x[-third:]).sum()
        )
        if neighbour_scale == 0:  # Terms of weight zero are no elements in the paper's Table 1.
            return total
        return total + (neighbour_weight * x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2).sum()

    return loss, space.repeat(2)


_POWERS = {"efgh": (1, 0), "ijkl": (2, 0), "mnop": (2, 1)}
# The published beta, and gamma = delta, of the four letters in each group.
_SCALES = ((0.0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26))

DEFINITIONS = {
    f"dixmaan{letter}": Definition(
        partial(dixmaan, neighbour_scale=beta, far_scale=gamma, powers=powers), 3, multiple_of(3)
    )
    for letters, powers in _POWERS.items()
    for letter, (beta, gamma) in zip(letters, _SCALES, strict=True)
}
