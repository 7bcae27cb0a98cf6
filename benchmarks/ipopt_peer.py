"""IPOPT, through CasADi, on a `Program` of constrained_programs.py.

The torch functions are replayed op by op on CasADi's scalar symbols, so both solvers get the same
formulas.
"""

import casadi
import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import make_fx

POINTWISE = {
    "add": lambda a, b: a + b, "sub": lambda a, b: a - b, "rsub": lambda a, b: b - a,
    "mul": lambda a, b: a * b, "div": lambda a, b: a / b, "pow": lambda a, b: a**b,
    "neg": lambda a: -a,
    "sin": casadi.sin, "cos": casadi.cos, "exp": casadi.exp, "sqrt": casadi.sqrt,
}  # fmt: skip


class Replay(torch.fx.Interpreter):
    """A floating tensor is held as the places of its entries in one growing vector of symbols."""

    def __init__(self, graph, symbols):
        super().__init__(graph)
        self.pool = casadi.vertcat(0, symbols)

    def keep(self, values, shape):
        first, self.pool = self.pool.numel(), casadi.vertcat(self.pool, values)
        return torch.arange(first, self.pool.numel(), dtype=torch.float64).view(shape)

    def read(self, places):
        return self.pool[places.long().flatten().tolist()] if torch.is_tensor(places) else places

    def added(self, places, into, shape):
        count = places.numel()
        ones = casadi.DM(
            casadi.Sparsity.triplet(shape.numel(), count, into.flatten().tolist(), range(count)), 1
        )
        return casadi.densify(ones @ self.read(places))

    def get_attr(self, target, args, kwargs):
        value = super().get_attr(target, args, kwargs)
        return (
            self.keep(value.flatten().numpy(), value.shape) if value.is_floating_point() else value
        )

    def call_function(self, target, args, kwargs):
        name = target.__name__.split(".")[0]
        if name in POINTWISE:
            shape = torch.broadcast_shapes(*(a.shape for a in args if torch.is_tensor(a)))
            values = (self.read(a.expand(shape) if torch.is_tensor(a) else a) for a in args)
            return self.keep(POINTWISE[name](*values), shape)
        if name in ("sum", "mean"):
            wide = args[0].sum(args[1] if len(args) > 1 else None, keepdim=True)
            into = torch.arange(wide.numel()).view(wide.shape).expand(args[0].shape)
            share = wide.numel() / args[0].numel() if name == "mean" else 1
            return self.keep(share * self.added(args[0], into, wide.shape), target(*args).shape)
        if name == "index_add":
            return self.keep(
                self.read(args[0]) + self.added(args[3], args[2], args[0].shape), args[0].shape
            )
        return target(*args, **kwargs)  # Any other op here only moves entries, or makes zeros.


def flat(side, tensors, default):
    sides = side if isinstance(side, tuple) else [side] * len(tensors)
    values = (torch.as_tensor(default if s is None else s, dtype=torch.float64) for s in sides)
    return torch.cat(
        [v.expand(t.shape).flatten() for v, t in zip(values, tensors, strict=True)]
    ).numpy()


def build(program):
    """Return a function that solves, and gives the point, the iterations and the success."""
    start, sizes = program.start, [t.numel() for t in program.start]
    x = casadi.SX.sym("x", sum(sizes))

    def shaped(vector):
        parts = zip(vector.split(sizes), start, strict=True)
        return tuple(part.view(t.shape) for part, t in parts)

    def symbolic(fun):
        replay = Replay(make_fx(fun)(*start), x)
        places = torch.arange(1.0, sum(sizes) + 1, dtype=torch.float64)
        return replay.read(replay.run(*shaped(places)))

    funs, lows, highs = zip(*program.constraints, strict=True)
    problem = {"x": x, "f": symbolic(program.loss), "g": casadi.vertcat(*map(symbolic, funs))}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0}}
    solver = casadi.nlpsol("peer", "ipopt", problem, quiet)
    values, (low, high) = [fun(*start) for fun in funs], program.bounds or (None, None)
    given = {
        "x0": flat(start, start, 0),
        "lbx": flat(low, start, -np.inf),
        "ubx": flat(high, start, np.inf),
        "lbg": flat(lows, values, 0),
        "ubg": flat(highs, values, 0),
    }

    def solve():
        point, stats = solver(**given)["x"].full().ravel(), solver.stats()
        return shaped(torch.tensor(point)), stats["iter_count"], stats["success"]

    return solve
