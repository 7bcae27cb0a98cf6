"""Each op rule, inside a nonlinear function so that its outputs are needed one by one."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from against_autograd import BACKENDS, assert_agrees, check, random, split_quietly
from torch import linalg, nn, special
from torch.func import functional_call, grad, jacfwd, jacrev, jvp, vmap
from torch.nn.utils import parametrizations, parametrize

INDEX = torch.tensor([3, 0, 0, 2, 3, 3])
LABELS = torch.tensor([2, 0, 1, 1, 2, 0])
TARGET, WEIGHTS = random(6, 3, seed=5), random(3, seed=6)
MASK = TARGET > 0.4
BAND = random(6, 6).triu(-1).tril(1)
STENCIL = torch.tensor([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]], dtype=torch.float64)


def holds(function, shape=(6, 3), backend="native", low=-1.5):
    def loss(x):
        y = function(x)
        return (random(*y.shape, seed=7) * (0.3 * y + 0.1).sin()).sum()

    return check(loss, shape, low=low, backend=backend)


def cases(table):
    return pytest.mark.parametrize("case", table.values(), ids=table)


def named(module, names):
    return {name: getattr(module, name) for name in names.split()}


def written(x, write):
    y = x.clone()
    write(y)
    return y


ANY_SIGN = {
    **named(torch, "neg abs sign sgn floor ceil trunc frac round exp exp2 expm1 erf erfc sin cos"),
    **named(torch, "tan atan sinh cosh tanh asinh sigmoid sinc square deg2rad rad2deg i0"),
    **named(F, "relu relu6 leaky_relu elu selu celu gelu silu mish softplus softsign logsigmoid"),
    **named(F, "hardtanh hardswish hardshrink softshrink tanhshrink"),
    **named(special, "ndtr log_ndtr erfcx i0e i1"),
    "round_decimals": partial(torch.round, decimals=1),
    "gelu_tanh": partial(F.gelu, approximate="tanh"),
    "softplus_options": partial(F.softplus, beta=3, threshold=2),
    "threshold": lambda x: F.threshold(x, 0.2, -3),
    "prelu": lambda x: F.prelu(x[1:], x[0]),
    "glu": lambda x: F.glu(x, 0),
    "clamp": lambda x: x.clamp(-0.5, 0.7) + x.clamp(min=TARGET) + x.clamp_max(x.roll(1)),
    "powers": lambda x: x**3 + x**0 + x**1 + 2**x + x.abs() ** 2.5,
    "in_place": lambda x: x.clone().mul_(3).erfc_().sigmoid_().clone().addcmul_(x, x, value=2),
    "rounded_division": lambda x: x * x.div(0.4, rounding_mode="trunc") + x % 0.7 + x.fmod(-0.3),
    "nan_to_num": lambda x: (x + torch.where(MASK, 0, torch.nan)).nan_to_num(2.0),
    "logic": lambda x: x * (((x > 0) & (x < 1)) | ~(x >= -1) ^ MASK) + ((x > 0) + (x > 1)),
    "finite": lambda x: torch.where(x.isfinite() & ~x.isnan() & ~x.isposinf(), x, 1),
    "any_all": lambda x: x * (x > 0).any(1, keepdim=True) + (x > -1).all(0),
    "masked_fill": lambda x: x.masked_fill(x > 0, 2).masked_fill(MASK, -1),
    "masked_write": lambda x: written(x, lambda y: y.__setitem__(y < 0, 0.5)),
    "masked_row_write": lambda x: written(x, lambda y: y.__setitem__(y[:, 0] < 0, 0.5)),
    "integer_operands": lambda x: torch.where(MASK, x * LABELS[:, None], 2) - LABELS[:3],
}
POSITIVE = {
    **named(torch, "sqrt rsqrt reciprocal log log2 log10 log1p lgamma digamma"),
    **{
        name: lambda x, function=function: function(x / 2)
        for name, function in named(torch, "asin acos atanh logit erfinv").items()
    },
    "acosh": lambda x: (x + 1).acosh(),
    "logit_clamped": lambda x: (x / 2).logit(0.3),
    "entr": special.entr,
    "polygamma": partial(torch.polygamma, 2),
    "pow": lambda x: x ** x.roll(1) + x**-1.5 + x**TARGET,
    "xlogy": lambda x: torch.xlogy(x, x.roll(1)) + special.xlog1py(TARGET * MASK, x),
}
BINARY = named(
    torch, "add sub mul div atan2 hypot maximum minimum fmax fmin logaddexp logaddexp2 copysign"
) | {
    "lerp": lambda a, b: torch.lerp(a, b, 0.3) + torch.lerp(a, TARGET, b),
    "addcdiv": lambda a, b: torch.addcdiv(a, b, 2 + a, value=0.5),
    "alpha": lambda a, b: torch.add(a, b, alpha=2) * torch.rsub(a, b, alpha=3),
    "remainder": torch.remainder,
}


@pytest.mark.parametrize("backend", BACKENDS)
@cases(ANY_SIGN)
def test_functions_of_any_number(case, backend):
    assert holds(case, backend=backend).stats.max_size <= 8


@pytest.mark.parametrize("backend", BACKENDS)
@cases(POSITIVE)
def test_functions_of_positive_numbers(case, backend):
    assert holds(case, backend=backend, low=0.3).stats.max_size <= 2


@pytest.mark.parametrize("backend", BACKENDS)
@cases(BINARY)
def test_functions_of_two_numbers(case, backend):
    assert holds(lambda x: case(x[0], x[1]), (2, 6, 3), backend).stats.max_size == 2


ALONG_ROWS = {
    **named(torch, "sum nansum mean nanmean prod amax amin var std logsumexp softmax log_softmax"),
    **named(torch, "cumsum cumprod logcumsumexp"),
    **named(F, "softmin normalize"),
    **{name: lambda x, dim, name=name: getattr(x, name)(dim)[0] for name in ("max", "min")},
    **{name: lambda x, dim, name=name: getattr(x, name)(dim)[0] for name in ("cummax", "cummin")},
    **{
        f"norm_{order}": partial(linalg.vector_norm, ord=order, keepdim=True)
        for order in (1, 2, 3, 1.5, 0.5, -1, torch.inf, -torch.inf)
    },
    "var_mean": lambda x, dim: torch.mul(*torch.var_mean(x, dim, correction=0, keepdim=True)),
    "aminmax": lambda x, dim: torch.mul(*torch.aminmax(x, dim=dim)),
    "cosine": lambda x, dim: F.cosine_similarity(x, x.exp(), dim),
}


@pytest.mark.parametrize("dim", [0, -1])
@cases(ALONG_ROWS)
def test_reductions(case, dim):
    if case is ALONG_ROWS["aminmax"] and torch.__version__ < "2.13":
        pytest.skip("older releases of torch have no derivative for it")
    assert holds(partial(case, dim=dim), (4, 5)).stats.max_size == (4, 5)[dim]


def positive_definite(x):
    return x @ x.mT + torch.eye(x.shape[-1], dtype=x.dtype)


def factor(x):
    return x.tril() + 4 * torch.eye(x.shape[-1], dtype=x.dtype)


SQUARE = {
    "det": linalg.det,
    "slogdet": lambda x: torch.mul(*linalg.slogdet(x)),
    "logdet": lambda x: positive_definite(x).logdet(),
    "inv": lambda x: linalg.inv(x + factor(x)),
    "solve": lambda x: linalg.solve(positive_definite(x), x[..., :1]),
    "solve_vector": lambda x: linalg.solve(x + factor(x), x[..., 0]),
    "solve_right": lambda x: linalg.solve(x + factor(x), x[..., :1, :], left=False),
    "solve_constant": lambda x: linalg.solve(factor(random(*x.shape[1:])), x),
    "cholesky": lambda x: linalg.cholesky(positive_definite(x)),
    "cholesky_upper": lambda x: linalg.cholesky(positive_definite(x), upper=True),
    "triangular": lambda x: linalg.solve_triangular(x + factor(x), x[..., :2], upper=False),
    "triangular_options": lambda x: linalg.solve_triangular(
        x, x[..., :1, :], upper=True, left=False, unitriangular=True
    ),
    "cholesky_solve": lambda x: torch.cholesky_solve(x[..., :1], factor(x)),
    "cholesky_inverse": lambda x: torch.cholesky_inverse(factor(x)),
    "matrix_exp": lambda x: linalg.matrix_exp(x / 2),
    "matrix_power": lambda x: linalg.matrix_power(x / 2, 3),
    "svdvals": linalg.svdvals,
    "polar": lambda x: torch.matmul(*linalg.svd(x)[::2]),
    "eigvalsh": lambda x: linalg.eigvalsh(x + x.mT),
    "eigh": lambda x: linalg.eigh(x + x.mT)[1].square(),
    "qr": lambda x: linalg.qr(x)[1],
    "pinv": lambda x: linalg.pinv(factor(x)[..., :2]),
    "norms": lambda x: sum(linalg.matrix_norm(x, order) for order in ("fro", "nuc", 1, 2)),
    "trace": lambda x: torch.stack([matrix.trace() for matrix in x]),
}


@pytest.mark.parametrize("size", [1, 2, 3])
@cases(SQUARE)
def test_small_matrices(case, size):
    assert holds(case, (4, size, size)).stats.max_size <= size**2


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("triangular", 9),
        ("det", 4),
        ("det", 5),
        ("slogdet", 5),
        ("inv", 4),
        ("inv", 5),
        ("solve_constant", 13),
    ],
)
def test_larger_matrices(name, size):
    assert holds(SQUARE[name], (2, size, size), "torch").stats.max_size <= size**2


def zeros(x, rows=5):
    return x.new_zeros(rows, *x.shape[1:])


COLUMNS = INDEX[:, None].expand(6, 3)
REARRANGING = {
    "cat_stack": lambda x: torch.stack([torch.cat([x, TARGET]), x.repeat(2, 1) ** 2]).sum(0),
    "flip_roll_rot90": lambda x: x.flip(0) * x.roll((1, 2), (0, 1)) * x.rot90().T,
    "triangles": lambda x: x.tril() * x.triu(-1) + x[0].diag_embed().sum(0),
    "gather_take": lambda x: x.gather(0, COLUMNS) * x.take(INDEX)[:, None],
    "repeat_interleave": lambda x: x.repeat_interleave(LABELS, 0),
    "masked_select": lambda x: x.masked_select(MASK) * x[MASK].flip(0),
    "kron": lambda x: torch.kron(x[:2], x[4:]),
    **{
        f"pad_{mode}": lambda x, mode=mode: F.pad(x[None], (1, 2, 2, 0), mode).diff()
        for mode in ("constant", "reflect", "replicate", "circular")
    },
    "pad_value": lambda x: F.pad(x, (1, -1), value=2.5).diff(),
    "empty_parts": lambda x: torch.cat([x[:0].exp(), x + x[:, :0] @ x[:0] + x[6:].sin().sum()]),
    "one_hot": lambda x: x * F.one_hot(LABELS),
    "gradient": lambda x: torch.gradient(x, dim=0)[0],
    "trapezoid": lambda x: torch.trapezoid(x),
    "embedding": lambda x: F.embedding(COLUMNS, x).prod(1),
    **{
        f"bag_{mode}": lambda x, mode=mode: F.embedding_bag(
            torch.tensor([0, 1, 2, 5, 4, 1]), x, torch.tensor([0, 2, 2, 5]), mode=mode
        )
        for mode in ("sum", "mean", "max")
    },
    "index_add": lambda x: zeros(x).index_add(0, INDEX, x**2, alpha=2),
    "index_copy": lambda x: x.index_copy(0, INDEX[:2], x[4:] ** 2),
    "index_fill": lambda x: x.index_fill(0, INDEX, 2.0),
    "index_put": lambda x: zeros(x).index_put((INDEX,), x**2, accumulate=True),
    "put": lambda x: x.put(INDEX, x[:, 0] ** 2, accumulate=True),
    "scatter": lambda x: x.scatter(1, LABELS[:, None], x[:, :1] ** 2).scatter(0, COLUMNS[:1], 0.5),
    "scatter_add": lambda x: zeros(x).scatter_add(0, COLUMNS[:5, :2], x[:5, :2] ** 2),
    **{
        f"scatter_{how}_{own}": lambda x, how=how, own=own: (
            x[:5].cos().scatter_reduce(0, COLUMNS, x, how, include_self=own)
        )
        for how in ("sum", "mean", "prod", "amax", "amin")
        for own in (True, False)
    },
    "segment_reduce": lambda x: torch.segment_reduce(x, "max", lengths=torch.tensor([2, 3, 1])),
    "cross": lambda x: linalg.cross(x, x.roll(1, 0)),
    "addmm": lambda x: torch.addmm(x, BAND, x, beta=2, alpha=3),
    "addmm_unread": lambda x: torch.addmm(TARGET * torch.nan, BAND, x, beta=0),
    "addmv_addr": lambda x: torch.addmv(x[0], x[3:], WEIGHTS) * torch.addr(x[0], x[1], x[2]),
    "addbmm": lambda x: torch.addbmm(x[:1, :1], x[:2, None], x[2:4, :, None]),
    "bilinear": lambda x: F.bilinear(x, x.exp(), random(2, 3, 3)),
    "coo": lambda x: BAND.to_sparse() @ x + (x.T @ BAND.to_sparse()).T,
    "coo_vector": lambda x: BAND.to_sparse().t() @ x[:, 0],
    "csr": lambda x: BAND.to_sparse_csr() @ x + torch.sparse.mm(BAND.to_sparse_csr(), x**2),
    "csr_vector": lambda x: BAND.to_sparse_csr() @ x[:, 0],
    "pdist": lambda x: torch.pdist(x) + torch.pdist(x, 1),
    "cdist": lambda x: torch.cdist(x, x) + torch.cdist(x, TARGET, 3),
    "cdist_by_products": lambda x: torch.cdist(x[:2], x[2:], compute_mode="use_mm_for_euclid_dist"),
    "dist": lambda x: torch.dist(x[0], x[1], 3) + F.pairwise_distance(x[:3], x[3:]),
    "max_of_all": lambda x: x[:2].max() * x[0].min(),
    "layer_norm": lambda x: F.layer_norm(x[1:], [3], x[0], WEIGHTS),
    "rms_norm": lambda x: F.rms_norm(x, [3], WEIGHTS),
    "group_norm": lambda x: F.group_norm(x.T[..., None], 2, TARGET[:, 0]),
    "batch_norm": lambda x: F.batch_norm(x, None, None, WEIGHTS, training=True),
    "batch_norm_eval": lambda x: F.batch_norm(x, WEIGHTS, WEIGHTS + 1),
}


@pytest.mark.filterwarnings("ignore:Sparse")
@cases(REARRANGING)
def test_moves_scatters_and_products(case):
    assert holds(case).stats.max_size <= 12


GRID = 2.6 * random(1, 3, 4, 2) - 1.3
IMAGES = {
    "conv1d": lambda x: F.conv1d(x[0], random(4, 5, 2), random(4), stride=2, padding=1),
    "conv2d": lambda x: F.conv2d(x, random(4, 1, 2, 3), None, (2, 1), (1, 0), (1, 2), groups=2),
    "conv2d_same": lambda x: F.conv2d(x, random(1, 2, 3, 1), padding="same"),
    "conv2d_stencils": lambda x: F.conv2d(
        x, torch.stack([STENCIL, BAND[:3, :3]])[:, None], groups=2
    ),
    "conv2d_learnt": lambda x: F.conv2d(x[:, :1], x[:, 1:, :2, :2]),
    "conv3d": lambda x: F.conv3d(x[None], random(2, 1, 2, 2, 2), stride=2),
    "transposed1d": lambda x: F.conv_transpose1d(x[0, :, :2], random(2, 3, 3), stride=2, padding=3),
    "transposed2d": lambda x: F.conv_transpose2d(x, random(2, 2, 2, 3), None, 2, 1, 1, 2, (2, 1)),
    "unfold": lambda x: F.unfold(x, 2, padding=1, stride=2).sum(1),
    "fold": lambda x: F.fold(F.unfold(x, 2, padding=1) ** 2, x.shape[2:], 2, padding=1),
    "pixel_shuffle": lambda x: F.pixel_shuffle(F.pixel_unshuffle(x[:, :, 1:], 2).flip(1), 2),
    "avg_pool1d": lambda x: F.avg_pool1d(x[0], 3, 2, 1),
    "avg_pool2d": lambda x: F.avg_pool2d(x, (2, 3), 2, 1, True, False),
    "avg_pool3d": lambda x: F.avg_pool3d(x, 2, divisor_override=3),
    "max_pool1d": lambda x: F.max_pool1d(x[0], 2),
    "max_pool2d": lambda x: F.max_pool2d(x, (2, 3), 2, 1, (2, 1), ceil_mode=True),
    "max_pool3d": lambda x: F.max_pool3d(x, 2),
    "lp_pool": lambda x: F.lp_pool2d(x, 2, 2),
    "adaptive": lambda x: F.adaptive_avg_pool2d(x, (3, 4)) * F.adaptive_max_pool2d(x, (3, 4)),
    **{
        f"{mode}_{scale}": partial(F.interpolate, scale_factor=scale, mode=mode)
        for mode in ("nearest", "nearest-exact", "bilinear", "bicubic", "area")
        for scale in (0.7, 1.5)
    },
    "aligned": partial(F.interpolate, size=(7, 4), mode="bilinear", align_corners=True),
    "antialiased": partial(F.interpolate, size=(4, 4), mode="bilinear", antialias=True),
    "linear": lambda x: F.interpolate(x.view(1, 1, -1), size=23, mode="linear"),
    "trilinear": lambda x: F.interpolate(x[None], size=(3, 4, 4), mode="trilinear"),
    **{
        f"sample_{mode}_{padding}_{aligned}": partial(
            F.grid_sample, grid=GRID, mode=mode, padding_mode=padding, align_corners=aligned
        )
        for mode in ("bilinear", "nearest", "bicubic")
        for padding, aligned in [("zeros", False), ("border", True), ("reflection", False)]
    },
    "sample_3d": lambda x: F.grid_sample(x[None], random(1, 2, 2, 2, 3), align_corners=True),
}


@cases(IMAGES)
def test_convolution_pooling_and_sampling(case):
    assert holds(case, (1, 2, 5, 6)).stats.max_size <= 16


SIGNS = 2 * MASK.double() - 1
CRITERIA = {
    **{
        name: partial(function, target=TARGET)
        for name, function in named(F, "mse_loss l1_loss poisson_nll_loss cross_entropy").items()
    },
    "huber": partial(F.huber_loss, target=TARGET, delta=0.6),
    "smooth_l1": partial(F.smooth_l1_loss, target=TARGET, beta=0.6),
    "soft_margin": partial(F.soft_margin_loss, target=SIGNS),
    "hinge": partial(F.hinge_embedding_loss, target=SIGNS),
    "bce": lambda x, **k: F.binary_cross_entropy(x.sigmoid(), TARGET, WEIGHTS, **k),
    "bce_logits": partial(
        F.binary_cross_entropy_with_logits, target=TARGET, weight=WEIGHTS, pos_weight=WEIGHTS + 1
    ),
    "labels": partial(F.cross_entropy, target=LABELS, weight=WEIGHTS, ignore_index=1),
    "smoothed_labels": partial(F.cross_entropy, target=LABELS, label_smoothing=0.1),
    "pixel_labels": lambda x, **k: F.cross_entropy(x.view(2, 3, 1, 3), LABELS.view(2, 1, 3), **k),
    "one_label": lambda x, **k: F.cross_entropy(x[0], LABELS[0], **k),
    "kl_div": lambda x, **k: F.kl_div(x.log_softmax(1), x.exp().softmax(1), **k),
    "multi_margin": partial(F.multi_margin_loss, target=LABELS, p=2, weight=WEIGHTS),
    "multilabel": partial(F.multilabel_soft_margin_loss, target=MASK.double()),
    "ranking": lambda x, **k: F.margin_ranking_loss(x, TARGET, SIGNS, **k),
    "triplet": lambda x, **k: F.triplet_margin_loss(x, TARGET, TARGET.flip(0), **k),
    "cosine": lambda x, **k: F.cosine_embedding_loss(x, TARGET, SIGNS[:, 0], **k),
    "gaussian": lambda x, **k: F.gaussian_nll_loss(x, TARGET, x.exp(), **k),
}


@pytest.mark.filterwarnings("ignore:reduction")
@pytest.mark.parametrize("reduction", ["none", "mean", "sum"])
@cases(CRITERIA)
def test_functional_losses(case, reduction):
    def loss(x):
        terms = case(x, reduction=reduction)
        return (terms * (1 + random(*terms.shape))).sum() + x.square().sum()

    assert check(loss, (6, 3), low=-1.5).stats.max_size <= 3


LAWS = {
    "normal": lambda x: torch.distributions.Normal(x, x.exp()).log_prob(TARGET),
    "student": lambda x: torch.distributions.StudentT(x.exp(), x).log_prob(TARGET),
    "gamma": lambda x: torch.distributions.Gamma(x.exp(), 2.0).log_prob(TARGET),
    "bernoulli": lambda x: torch.distributions.Bernoulli(logits=x).log_prob(MASK.double()),
    "poisson": lambda x: torch.distributions.Poisson(x.exp()).log_prob(MASK.double()),
    "categorical": lambda x: torch.distributions.Categorical(logits=x).log_prob(LABELS),
    "multivariate": lambda x: torch.distributions.MultivariateNormal(
        x, positive_definite(TARGET[:3])
    ).log_prob(TARGET),
}


@cases(LAWS)
def test_log_likelihoods(case):
    assert holds(case).stats.max_size <= 3


def slope(energy, x):
    return torch.autograd.grad((energy(x) ** 2).sum(), x, create_graph=True)[0]


def density(row):
    return (row * row.flip(0)).sin().sum()


INNER_ENERGIES = {
    **named(torch, "tanh sigmoid relu abs erf diff"),
    **named(F, "softplus elu gelu silu mish leaky_relu hardtanh logsigmoid"),
    "normalize": lambda x: F.normalize(x) * TARGET,  # Alone, its squares have no slope.
    "gelu_tanh": partial(F.gelu, approximate="tanh"),
    "softmax": lambda x: x.softmax(1) * x.log_softmax(1),
    "logsumexp": lambda x: x.logsumexp(1),
    "powers": lambda x: (1 + x**2).sqrt() ** 3 / x.exp().clamp(max=2),
    "norm": lambda x: (x[INDEX] - x[LABELS + 3] + TARGET).norm(dim=1) - 1,
    "losses": lambda x: (
        F.mse_loss(x, TARGET, reduction="none")
        + F.huber_loss(x, TARGET, reduction="none")
        + F.smooth_l1_loss(x, TARGET, reduction="none")
    ),
    "windows": lambda x: x.unfold(0, 2, 1).sum(2),
    "embedding": lambda x: F.embedding(INDEX, x).sin(),
    "padding": lambda x: F.pad(x, (1, 1), "replicate").diff(),
    "convolution": lambda x: F.conv1d(x.T[:, None], random(1, 1, 3), stride=2),
    "matrices": lambda x: x.view(2, 3, 3) @ x.view(2, 3, 3).mT,
    "det": lambda x: x.view(2, 3, 3).det(),
    "logdet": lambda x: factor(x.view(2, 3, 3)).logdet(),
    "inverse": lambda x: factor(x.view(2, 3, 3)).inverse(),
}
TRANSFORMS = {
    "grad": vmap(grad(density)),
    "jacrev": vmap(jacrev(lambda row: row.tanh() * row.sum())),
    "jacfwd": vmap(jacfwd(lambda row: row.tanh() * row.sum())),
    "jvp": lambda x: jvp(lambda y: y.sin() + y**2, (x,), (x.exp(),))[1],
    "hessian": vmap(jacrev(grad(density))),
}


@cases(INNER_ENERGIES)
def test_autograd_inside_the_loss(case):
    assert holds(partial(slope, case)).stats.max_size < 18


@cases(TRANSFORMS)
def test_function_transforms_inside_the_loss(case):
    assert holds(case).stats.max_size <= 3


class Symmetric(nn.Module):
    def forward(self, weight):
        return weight.triu() + weight.triu(1).mT


LAYERS = {
    "plain": lambda layer: layer,
    "orthogonal": partial(parametrizations.orthogonal, use_trivialization=False),
    "symmetric": lambda layer: parametrize.register_parametrization(layer, "weight", Symmetric()),
}


@cases(LAYERS)
def test_modules_and_parametrizations(case):
    layer = case(nn.Linear(3, 3, dtype=torch.float64))
    names, parameters = zip(*layer.named_parameters(), strict=True)

    def loss(*values):
        outputs = functional_call(layer, dict(zip(names, values, strict=True)), TARGET)
        return F.mse_loss(outputs.tanh(), TARGET)

    assert check(loss, *(parameter.shape for parameter in parameters)).stats.n_elements >= 6


def test_weight_norm():
    # The reference is spelt out, as the second derivative of torch's fused op is not exact.
    layer = parametrizations.weight_norm(nn.Linear(3, 2, bias=False, dtype=torch.float64))
    names = [name for name, _ in layer.named_parameters()]

    def fused(x):
        values = dict(zip(names, (x[:, :1].clone(), x[:, 1:].clone()), strict=True))
        return functional_call(layer, values, TARGET).sin().sum()

    def spelt_out(x):
        return F.linear(TARGET, x[:, :1] * F.normalize(x[:, 1:])).sin().sum()

    assert_agrees(split_quietly(fused, random(2, 4)), spelt_out, random(2, 4, seed=1))


def test_cholesky_beyond_the_closed_form():
    def factored(x):
        return linalg.cholesky(positive_definite(random(9, 9)) + x[0] ** 2).diagonal()

    assert holds(factored, (1,)).stats.max_size == 1
