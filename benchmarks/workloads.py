"""Real workloads, each written the way a PyTorch user writes a loss: no hints, no helper API.

A solver has finished a `Workload` once the loss is at or below its `target`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import torch
from torch import Tensor

F64 = torch.float64


@dataclass
class Workload:
    loss: Callable[..., Tensor]  # loss(*start)
    start: tuple[Tensor, ...]
    target: float


def minimal_surface(m=257, target=None):
    """Plateau's problem with linear triangles on an m x m grid."""
    axis = torch.linspace(0, 1, m, dtype=F64)
    x, y = torch.meshgrid(axis, axis, indexing="ij")
    wire = 0.15 * (torch.sin(2 * torch.pi * x) + torch.cos(2 * torch.pi * y))
    h = 1 / (m - 1)

    def loss(inner):
        u = wire.clone()
        u[1:-1, 1:-1] = inner
        dx, dy = torch.diff(u, dim=0) / h, torch.diff(u, dim=1) / h
        lower = torch.sqrt(1 + dx[:, :-1] ** 2 + dy[:-1] ** 2)
        upper = torch.sqrt(1 + dx[:, 1:] ** 2 + dy[1:] ** 2)
        return h * h / 2 * (lower + upper).sum()

    return Workload(loss, (wire[1:-1, 1:-1].clone(),), target)


def _neo_hookean(F):
    log_j = torch.linalg.det(F).log()
    return 0.5 * (torch.einsum("eij,eij->e", F, F) - 3) - log_j + 2 * log_j**2


def _elastic(rest, tets, free, gravity, target, density=_neo_hookean):
    edges = (rest[tets[:, 1:]] - rest[tets[:, :1]]).mT
    volume, inverse = edges.det().abs() / 6, edges.inverse()
    mass = rest.new_zeros(len(rest)).index_add_(0, tets.flatten(), volume.repeat_interleave(4) / 4)

    def loss(u):
        x = rest.clone()
        x[free] += u
        F = (x[tets[:, 1:]] - x[tets[:, :1]]).mT @ inverse
        return (volume * density(F)).sum() + (mass[free, None] * u * gravity).sum()

    return Workload(loss, (rest.new_zeros(int(free.sum()), 3),), target)


def _clamped_block(length, nx, ny, load, target, density=_neo_hookean):
    side = torch.linspace(0, 1, ny + 1, dtype=F64)
    rest = torch.cartesian_prod(torch.linspace(0, length, nx + 1, dtype=F64), side, side)
    node = torch.arange(len(rest)).view(nx + 1, ny + 1, ny + 1)
    tets = []
    for order in itertools.permutations(range(3)):
        at, corners = [0, 0, 0], [node[:-1, :-1, :-1]]
        for axis in order:
            at[axis] = 1
            corners.append(node[at[0] : nx + at[0], at[1] : ny + at[1], at[2] : ny + at[2]])
        tets.append(torch.stack(corners, -1).view(-1, 4))
    gravity = torch.tensor([0, 0, load], dtype=F64)
    return _elastic(rest, torch.cat(tets), rest[:, 0] > 0, gravity, target, density)


def beam(nx=48, ny=6, target=None, density=_neo_hookean):
    """A clamped beam that droops under its own weight. `density` maps F to its energy."""
    return _clamped_block(8, nx, ny, 0.003, target, density)


def cube(cells=30, target=None):
    """A neo-Hookean cube, clamped at one face, that sags."""
    return _clamped_block(1, cells, cells, 0.3, target)


def solid(path, load, target=None):
    """A scanned neo-Hookean solid, held at its lowest tenth and pulled sideways."""
    mesh = meshio.read(path)
    rest = torch.tensor(mesh.points, dtype=F64)
    rest = (rest - rest.amin(0)) / (rest.amax(0) - rest.amin(0)).max()
    tets = torch.tensor(mesh.cells_dict["tetra"], dtype=torch.long)
    free = rest[:, 1] > 0.1 * rest[:, 1].max()
    return _elastic(rest, tets, free, torch.tensor([0, 0, load], dtype=F64), target)


def _tutte(faces, count):
    i, j = faces.ravel(), np.roll(faces, -1, 1).ravel()
    inside = set(zip(j.tolist(), i.tolist(), strict=True))
    after = {a: b for a, b in zip(i.tolist(), j.tolist(), strict=True) if (a, b) not in inside}
    rim = [min(after)]
    while after[rim[-1]] != rim[0]:
        rim.append(after[rim[-1]])
    angle = 2 * np.pi * np.arange(len(rim)) / len(rim)
    uv = np.zeros((count, 2))
    uv[rim] = np.c_[np.cos(angle), np.sin(angle)] / np.sqrt(np.pi)
    link = sp.csr_matrix((np.ones(len(i)), (i, j)), (count, count))
    laplace = (sp.diags(np.asarray(link.sum(1)).ravel()) - link).tocsr()
    inner = np.setdiff1d(np.arange(count), rim)
    uv[inner] = spla.spsolve(laplace[inner][:, inner].tocsc(), -laplace[inner] @ uv)
    return torch.tensor(uv)


def uv_map(path, target=None):
    """Flatten a surface by the symmetric Dirichlet energy; a flipped triangle costs infinity."""
    mesh = meshio.read(path)
    faces = torch.tensor(mesh.cells_dict["triangle"], dtype=torch.long)
    a, b, c = torch.tensor(mesh.points, dtype=F64)[faces].unbind(1)
    area = torch.linalg.cross(b - a, c - a).norm(dim=1) / 2
    base = (b - a).norm(dim=1)
    flat = torch.stack([base, ((b - a) * (c - a)).sum(1) / base, 0 * base, 2 * area / base], 1)
    inverse = (flat.view(-1, 2, 2) / area.sum().sqrt()).inverse()
    weight = area / area.sum()

    def loss(uv):
        p = uv[faces]
        J = torch.stack([p[:, 1] - p[:, 0], p[:, 2] - p[:, 0]], dim=2) @ inverse
        det = J[:, 0, 0] * J[:, 1, 1] - J[:, 0, 1] * J[:, 1, 0]
        energy = J.square().sum((1, 2)) * (1 + det**-2)
        return weight @ torch.where(det > 0, energy, torch.inf)

    return Workload(loss, (_tutte(faces.numpy(), len(mesh.points)),), target)


def bundle_adjustment(path, target=None):
    """A "Bundle Adjustment in the Large" problem: half the squared reprojection error."""
    numbers = torch.tensor(np.array(Path(path).read_text().split(), dtype=float))
    n_cameras, n_points, n_seen = numbers[:3].long().tolist()
    seen, cameras, points = numbers[3:].split([4 * n_seen, 9 * n_cameras, 3 * n_points])
    seen = seen.view(-1, 4)
    camera_of, point_of, pixel = seen[:, 0].long(), seen[:, 1].long(), seen[:, 2:]

    def loss(cameras, points):
        camera, p = cameras[camera_of], points[point_of]
        angle = camera[:, :3].norm(dim=1, keepdim=True)
        axis, cos = camera[:, :3] / angle, angle.cos()
        along = (axis * p).sum(1, keepdim=True) * (1 - cos)
        p = p * cos + torch.linalg.cross(axis, p) * angle.sin() + axis * along + camera[:, 3:6]
        q = -p[:, :2] / p[:, 2:]
        r2 = q.square().sum(1)
        focal, k1, k2 = camera[:, 6:].unbind(1)
        residual = q * (focal * (1 + k1 * r2 + k2 * r2**2))[:, None] - pixel
        return 0.5 * residual.square().sum()

    return Workload(loss, (cameras.view(-1, 9).clone(), points.view(-1, 3).clone()), target)


def _g2o_rows(path, tag):
    rows = [line.split() for line in Path(path).read_text().splitlines()]
    return torch.tensor([[float(v) for v in r[1:]] for r in rows if r and r[0] == tag], dtype=F64)


def _information(upper, size):
    full = upper.new_zeros(len(upper), size, size)
    i, j = torch.triu_indices(size, size)
    full[:, i, j] = full[:, j, i] = upper
    return full


def _trace_of_inverse(blocks):
    return blocks.inverse().diagonal(dim1=1, dim2=2).sum(1)


def pose_graph_2d(path, target=None):
    """Planar SLAM in SE-Sync's chordal cost, started from odometry. No pose is pinned."""
    edges = _g2o_rows(path, "EDGE_SE2")
    i, j, move, turn = edges[:, 0].long(), edges[:, 1].long(), edges[:, 2:4], edges[:, 4]
    information = _information(edges[:, 5:], 3)
    tau, kappa = 2 / _trace_of_inverse(information[:, :2, :2]), information[:, 2, 2]
    odometry = {int(e[0]): e[2:5] for e in edges.numpy() if e[1] == e[0] + 1}
    poses = np.zeros((len(odometry) + 1, 3))
    for k in range(len(odometry)):
        (dx, dy, dt), c, s = odometry[k], np.cos(poses[k, 2]), np.sin(poses[k, 2])
        poses[k + 1] = poses[k] + [c * dx - s * dy, s * dx + c * dy, dt]

    def loss(poses):
        xy, heading = poses[:, :2], poses[:, 2]
        c, s = heading.cos(), heading.sin()
        R = torch.stack([c, -s, s, c], 1).view(-1, 2, 2)
        shift = xy[j] - xy[i] - (R[i] @ move[..., None]).squeeze(-1)
        chord = torch.sin((heading[j] - heading[i] - turn) / 2)
        return (tau * shift.pow(2).sum(1) + 8 * kappa * chord**2).sum()

    return Workload(loss, (torch.tensor(poses),), target)


def _rotation(quaternion):
    x, y, z, w = torch.nn.functional.normalize(quaternion, dim=-1).unbind(-1)
    rows = [
        [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
        [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
        [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
    ]
    return torch.stack([torch.stack(row, -1) for row in rows], -2)


def pose_graph_3d(path, target=None):
    """Spatial SLAM in SE-Sync's chordal cost, with quaternions normalised inside the loss."""
    poses, edges = _g2o_rows(path, "VERTEX_SE3:QUAT"), _g2o_rows(path, "EDGE_SE3:QUAT")
    i, j, move = edges[:, 0].long(), edges[:, 1].long(), edges[:, 2:5]
    turn, information = _rotation(edges[:, 5:9]), _information(edges[:, 9:], 6)
    tau = 3 / _trace_of_inverse(information[:, :3, :3])
    kappa = 1.5 / _trace_of_inverse(information[:, 3:, 3:])

    def loss(position, quaternion):
        R = _rotation(quaternion)
        shift = position[j] - position[i] - torch.einsum("eab,eb->ea", R[i], move)
        chord = R[j] - R[i] @ turn
        return tau @ shift.square().sum(1) + kappa @ chord.square().sum((1, 2))

    return Workload(loss, (poses[:, 1:4].clone(), poses[:, 4:].clone()), target)


def denoise(m=256, target=None):
    """Smoothed total-variation denoising of an m x m picture."""
    axis = torch.linspace(-1, 1, m, dtype=F64)
    x, y = torch.meshgrid(axis, axis, indexing="ij")
    clean = (x**2 + y**2 < 0.5).double() + 0.5 * (x.abs() + y.abs() < 0.4) + 0.3 * x
    noisy = clean + 0.2 * torch.tensor(np.random.default_rng(0).standard_normal((m, m)))

    def loss(u):
        dx, dy = u[1:, :-1] - u[:-1, :-1], u[:-1, 1:] - u[:-1, :-1]
        fit = torch.nn.functional.mse_loss(u, noisy, reduction="sum")
        return 0.5 * fit + 0.3 * torch.sqrt(dx**2 + dy**2 + 1e-6).sum()

    return Workload(loss, (noisy.clone(),), target)


def limit(n=10_000):
    """Equation (44) of the paper: about 2 sqrt(n) elements of 3 to 5 sqrt(n) variables each."""
    b = int(n**0.5)
    rank = torch.arange(1, n + 1, dtype=F64)

    def loss(x):
        z = rank * x
        first = z.unfold(0, 3 * b, b)[: b - 3].sum(1) ** 2 / (1 + x[: b - 3] ** 2)
        second = z[4:].unfold(0, 5 * b + 1, b)[: b - 5].sum(1) ** 2
        return first.sum() + (second / (1 + x.flip(0)[1 : b - 4] ** 2)).sum()

    start = torch.full((n,), 10.0, dtype=F64)
    return Workload(loss, (start,), 1e-14 * loss(start).item())


def near(optimum, tolerance=1e-6):
    """The target that counts as having reached a known optimum."""
    return optimum + tolerance * abs(optimum)


GENERATED = {
    "minimal_surface": lambda: minimal_surface(target=near(1.153164731)),
    "beam": lambda: beam(target=near(-0.0236487056106)),
    "denoise": lambda: denoise(target=near(1554.290983721)),
    "limit": limit,
}


def from_files(data: Path) -> dict[str, Callable[[], Workload]]:
    """The workloads on public files, which docs/benchmarks.md lists and credits."""
    return {
        "bunny": lambda: solid(data / "mesh/bunny.mesh", 0.5, near(-0.00330315839238)),
        "uv_lion": lambda: uv_map(data / "mesh/lion.off", near(6.54041426819)),
        "ladybug": lambda: bundle_adjustment(
            data / "bal/problem-49-7776-pre.txt", near(13344.24388, 1e-4)
        ),
        "intel": lambda: pose_graph_2d(data / "g2o/intel.g2o", near(52.3482272865)),
        "manhattan": lambda: pose_graph_2d(data / "g2o/manhattan.g2o", near(6431.39138722)),
        "garage": lambda: pose_graph_3d(data / "g2o/parking-garage.g2o", near(1.26252442777)),
        "sphere": lambda: pose_graph_3d(data / "g2o/sphere2500.g2o", near(1687.00581428)),
        "cubicle": lambda: pose_graph_3d(data / "g2o/cubicle.g2o", near(717.1263, 1e-4)),
    }
