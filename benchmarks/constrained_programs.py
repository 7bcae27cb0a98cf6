"""Problems with general constraints, written the way a PyTorch user writes them.

`optimum` is what IPOPT reaches from the same start. Those of the power grids agree with the five
digits that PGLib-OPF v23.07 publishes.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, inf

F64 = torch.float64


@dataclass
class Program:
    loss: Callable[..., Tensor]  # loss(*start)
    start: tuple[Tensor, ...]
    constraints: list[tuple]
    bounds: tuple | None
    optimum: float | None

    def violation(self, x):
        values = [(fun(*x), low, high) for fun, low, high in self.constraints]
        return max(
            float(torch.maximum(low - c, c - high).max().clamp_min(0)) for c, low, high in values
        )


def read_matpower(path):
    text = re.sub(r"%.*", "", Path(path).read_text())
    tables = {}
    for name, body in re.findall(r"mpc\.(\w+)\s*=\s*\[(.*?)\]", text, re.S):
        rows = [[float(v) for v in row.split()] for row in body.split(";") if row.strip()]
        tables[name] = torch.tensor(rows, dtype=F64)
    return float(re.search(r"baseMVA\s*=\s*([\d.]+)", text)[1]), tables


def power_flow(path, optimum=None):
    """AC optimal power flow in polar form, from a flat start."""
    base, tables = read_matpower(path)
    bus, branch = tables["bus"], tables["branch"][tables["branch"][:, 10] > 0]
    gen, cost = (tables[name][tables["gen"][:, 7] > 0] for name in ("gen", "gencost"))
    place = torch.zeros(int(bus[:, 0].max()) + 1, dtype=torch.long)
    place[bus[:, 0].long()] = torch.arange(len(bus))
    at, i, j = place[gen[:, 0].long()], place[branch[:, 0].long()], place[branch[:, 1].long()]
    r, x, charging = branch[:, 2:5].T
    g, b, tap = (
        r / (r**2 + x**2),
        -x / (r**2 + x**2),
        torch.where(branch[:, 8] == 0, 1, branch[:, 8]),
    )
    shift, rating = branch[:, 9].deg2rad(), branch[:, 5] / base
    p_load, q_load, g_shunt, b_shunt = bus[:, 2:6].T / base

    def flows(angle, voltage):
        near, far, delta = voltage[i] / tap, voltage[j], angle[i] - angle[j] - shift
        cos, sin = near * far * delta.cos(), near * far * delta.sin()
        p = torch.cat([g * near**2 - g * cos - b * sin, g * far**2 - g * cos + b * sin])
        own = -(b + charging / 2)
        return p, torch.cat([own * near**2 + b * cos - g * sin, own * far**2 + b * cos + g * sin])

    def balance(angle, voltage, p_gen, q_gen):
        (p, q), ends = flows(angle, voltage), torch.cat([i, j])
        real = (p_load + g_shunt * voltage**2).index_add(0, ends, p).index_add(0, at, -p_gen)
        reactive = (q_load - b_shunt * voltage**2).index_add(0, ends, q).index_add(0, at, -q_gen)
        return torch.stack([real, reactive])

    def loading(angle, voltage, p_gen, q_gen):
        p, q = flows(angle, voltage)
        return p**2 + q**2

    def loss(angle, voltage, p_gen, q_gen):
        return (cost[:, 4] * (base * p_gen) ** 2 + cost[:, 5] * base * p_gen + cost[:, 6]).sum()

    swing = torch.where(bus[:, 1] == 3, 0, inf).double()
    low = (-swing, bus[:, 12], gen[:, 9] / base, gen[:, 4] / base)
    high = (swing, bus[:, 11], gen[:, 8] / base, gen[:, 3] / base)
    start = (0 * p_load, 1 + 0 * p_load, (low[2] + high[2]) / 2, (low[3] + high[3]) / 2)
    constraints = [
        (balance, 0.0, 0.0),
        (loading, -inf, rating.repeat(2) ** 2),
        (lambda angle, *_: angle[i] - angle[j], branch[:, 11].deg2rad(), branch[:, 12].deg2rad()),
    ]
    return Program(loss, start, constraints, (low, high), optimum)


def chain(links=2000, rigid=False, optimum=None):
    """A chain of length 2 hangs between hooks 1 apart, partly on a floor. No link stretches."""
    along = torch.linspace(0, 1, links + 1, dtype=F64)[1:-1]
    hooks = torch.tensor([[0, 0], [1, 0.3]], dtype=F64)

    def stretch(joints):
        points = torch.cat([hooks[:1], joints, hooks[1:]])
        return (points.diff(dim=0) * links / 2).square().sum(1) - 1

    start = torch.stack([along, 0.3 * along - 2 * along * (1 - along)], 1)
    floor, limit = torch.tensor([-inf, -0.5], dtype=F64), (stretch, 0.0 if rigid else -inf, 0.0)
    return Program(lambda joints: joints[:, 1].mean(), (start,), [limit], (floor, None), optimum)


def rocket(steps=2000, optimum=None):
    """Goddard's rocket, by the trapezoid rule: the greatest height, with the final time free."""

    def dynamics(state, thrust, duration):
        height, speed, mass = state.unbind(1)
        drag = 310 * speed**2 * torch.exp(-500 * (height - 1))
        rates = torch.stack([speed, (thrust - drag) / mass - height**-2, -2 * thrust], 1)
        return state.diff(dim=0) - duration / steps * (rates[1:] + rates[:-1]) / 2

    time = torch.linspace(0, 1, steps + 1, dtype=F64)
    state = torch.stack([1 + 0 * time, time * (1 - time), 1 - 0.4 * time], 1)
    low = torch.tensor([1, 0, 0.6], dtype=F64).repeat(steps + 1, 1)
    high = torch.tensor([inf, inf, 1], dtype=F64).repeat(steps + 1, 1)
    low[0], high[0], high[-1, 2] = state[0], state[0], 0.6
    start = (state, 1.75 + 0 * time, torch.tensor(1.0, dtype=F64))
    bounds = ((low, 0.0, 0.0), (high, 3.5, inf))
    return Program(lambda state, *_: -state[-1, 0], start, [(dynamics, 0.0, 0.0)], bounds, optimum)


def drop(m=100, optimum=None):
    """The least area of a film over a square that holds a given volume: one dense constraint."""
    h = 1 / (m + 1)

    def area(inner):
        u = torch.nn.functional.pad(inner, (1, 1, 1, 1))
        dx, dy = u.diff(dim=0) / h, u.diff(dim=1) / h
        lower, upper = 1 + dx[:, :-1] ** 2 + dy[:-1] ** 2, 1 + dx[:, 1:] ** 2 + dy[1:] ** 2
        return h * h / 2 * (lower.sqrt() + upper.sqrt()).sum()

    volume = (lambda inner: h * h * inner.sum(), 0.12, 0.12)
    return Program(area, (torch.zeros(m, m, dtype=F64),), [volume], None, optimum)


def rubber(nx=120, ny=20, optimum=None):
    """A clamped strip of rubber sags under its weight, and every cell keeps its area."""
    axes = torch.linspace(0, 6, nx + 1, dtype=F64), torch.linspace(0, 1, ny + 1, dtype=F64)
    rest, cell = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1), 6 / nx / ny

    def edges(u):
        x = rest + torch.cat([torch.zeros_like(u[:1]), u])
        return x.diff(dim=0) * nx / 6, x.diff(dim=1) * ny

    def energy(u):
        a, b = (side.square().sum(-1) for side in edges(u))
        return cell * (
            ((a[:, 1:] + a[:, :-1] + b[1:] + b[:-1]) / 4 - 1).sum() + 0.01 * u[..., 1].sum()
        )

    def swelling(u):
        a, b = edges(u)
        a, b = (a[:, 1:] + a[:, :-1]) / 2, (b[1:] + b[:-1]) / 2
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0] - 1

    return Program(energy, (torch.zeros_like(rest[1:]),), [(swelling, 0.0, 0.0)], None, optimum)


def programs(data: Path | None) -> dict[str, Callable[[], Program]]:
    """The power grids need the folder with opf/pglib_opf_case*.m."""
    grids = {
        "grid118": ("118_ieee", 97213.60741),
        "grid300": ("300_ieee", 565219.9909),
        "grid1354": ("1354_pegase", 1258843.996),
    }
    return {
        **{
            name: partial(power_flow, data / f"opf/pglib_opf_case{case}.m", optimum)
            for name, (case, optimum) in grids.items()
            if data is not None
        },
        "chain": partial(chain, optimum=-0.2733130834),
        "rocket": partial(rocket, optimum=-1.012829954),
        "drop": partial(drop, optimum=1.179755027),
        "rubber": partial(rubber, optimum=-0.0574763672),
    }
