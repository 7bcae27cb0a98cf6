"""The benchmarks' eleven workloads at small sizes, with generated files for the public ones."""

import itertools
from types import CellType, FunctionType

import meshio
import numpy as np
import torch
import workloads
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation


def moved(workload, device, dtype=None):
    """The loss and the start, with all the tensors that they hold on `device`."""

    def move(value):
        if not isinstance(value, torch.Tensor):
            return value
        return value.to(device, dtype if value.is_floating_point() else None)

    loss = workload.loss
    cells = tuple(CellType(move(cell.cell_contents)) for cell in loss.__closure__)
    return FunctionType(loss.__code__, loss.__globals__, closure=cells), tuple(
        map(move, workload.start)
    )


def _jittered_grid(*sides):
    points = np.array(list(itertools.product(*map(range, sides))), float)
    return points, points + 0.2 * np.random.default_rng(0).random(points.shape)


def _solid(folder):
    grid, points = _jittered_grid(5, 7, 4)
    cells = Delaunay(grid).simplices
    cells = cells[abs(np.linalg.det(grid[cells[:, 1:]] - grid[cells[:, :1]])) > 0.1]
    meshio.write_points_cells(folder / "solid.mesh", points, {"tetra": cells})
    return workloads.solid(folder / "solid.mesh", 0.1)


def _surface(folder):
    grid, points = _jittered_grid(13, 13)
    heights = 2 * np.sin(points[:, 0] / 3) * np.cos(points[:, 1] / 4)
    faces = {"triangle": Delaunay(grid).simplices}
    meshio.write_points_cells(folder / "surface.off", np.c_[points, heights], faces)
    return workloads.uv_map(folder / "surface.off")


def _scene(folder, n_cameras=5, n_points=100):
    random = np.random.default_rng(0)
    points = random.normal(size=(n_points, 3))
    turns, shifts = random.normal(size=(2, n_cameras, 3)) * [[[0.3]], [[1]]] - [
        [[0] * 3],
        [[0, 0, 8]],
    ]
    lines = [f"{n_cameras} {n_points} {n_cameras * n_points}"]
    for camera, (turn, shift) in enumerate(zip(turns, shifts, strict=True)):
        seen = Rotation.from_rotvec(turn).apply(points) + shift
        pixels = -500 * seen[:, :2] / seen[:, 2:] + random.normal(size=(n_points, 2))
        lines += [f"{camera} {point} {x} {y}" for point, (x, y) in enumerate(pixels)]
    cameras = np.c_[turns, shifts, np.tile([500, 0, 0], (n_cameras, 1))]
    lines += map(str, [*cameras.flat, *(points + 0.05 * random.normal(size=points.shape)).flat])
    (folder / "scene.txt").write_text("\n".join(lines))
    return workloads.bundle_adjustment(folder / "scene.txt")


def _pose_graph(folder, dimensions, count, lap, every):
    """Laps of a helix, with a loop closed at `every` pose."""
    random, angles = np.random.default_rng(0), 2 * np.pi * np.arange(count) / lap
    places = np.c_[5 * np.cos(angles), 5 * np.sin(angles), angles / 10 * (dimensions - 2)]
    turns = Rotation.from_rotvec(np.outer(angles, [0, 0, 1]))
    pairs = [(i, i + 1) for i in range(count - 1)]
    pairs += [(i, i + lap) for i in range(0, count - lap, every)]
    information = np.eye(3 * dimensions - 3)[np.triu_indices(3 * dimensions - 3)]
    rows = []
    for i, j in pairs:
        move = turns[i].inv().apply(places[j] - places[i]) + 0.02 * random.normal(size=3)
        turn = turns[i].inv() * turns[j] * Rotation.from_rotvec(0.01 * random.normal(size=3))
        if dimensions == 2:
            rows.append(["EDGE_SE2", i, j, *move[:2], turn.as_rotvec()[2], *information])
        else:
            rows.append(["EDGE_SE3:QUAT", i, j, *move, *turn.as_quat(), *information])
    for i, place in enumerate(places + 0.3 * random.normal(size=places.shape)):
        rows.append(["VERTEX_SE3:QUAT", i, *place, *turns[i].as_quat()])
    (folder / "graph.g2o").write_text("\n".join(" ".join(map(str, row)) for row in rows))
    read = workloads.pose_graph_2d if dimensions == 2 else workloads.pose_graph_3d
    return read(folder / "graph.g2o")


# Each takes a folder for its files. All have a few hundred variables, too many for a dense matrix.
WORKLOADS = {
    "minimal_surface": lambda _: workloads.minimal_surface(21),
    "beam": lambda _: workloads.beam(12, 2),
    "denoise": lambda _: workloads.denoise(18),
    "limit": lambda _: workloads.limit(400),
    "bunny": _solid,
    "uv_lion": _surface,
    "ladybug": _scene,
    "intel": lambda folder: _pose_graph(folder, 2, 120, 40, 5),
    "manhattan": lambda folder: _pose_graph(folder, 2, 150, 15, 1),
    "garage": lambda folder: _pose_graph(folder, 3, 60, 20, 4),
    "sphere": lambda folder: _pose_graph(folder, 3, 64, 8, 1),
}
