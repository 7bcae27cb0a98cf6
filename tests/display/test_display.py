import dataclasses
import math
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from torch import fx

from torch_psqn import PSQN, StructureWarning, minimize, partition, problems


def start(n):
    return torch.linspace(0.5, 1.5, n, dtype=torch.float64)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def mixed(x):
    weight = torch.arange(len(x) - 3.0, dtype=x.dtype) - 5
    ends = (x[:20].sum() - 1) ** 2 + (x[0] * x[-1]).sin()
    return (weight * (x[3:] - x[:-3]).cosh()).sum() + ends + x[:7].sum()


def many_groups(x):
    return sum((x[k::30] ** (3 + k)).sum() for k in range(30))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def plt():
    pytest.importorskip("matplotlib").use("agg")
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return minimize(rosenbrock, -start(500), "pse", gtol=1e-3)


def test_the_table_of_a_partition():
    assert str(partition(rosenbrock, start(2000), backend="torch")).splitlines() == [
        "2,000 variables, 3,998 nonlinear terms of 1 to 2 variables each, 2 distinct functions",
        "  group  elements  terms  variables  degree  convexity   least squares  path   formula",
        "      0     1,999      2          2  4       not proved  yes            torch  "
        "100*(x0 - x1^2)^2 + (1 - x1)^2",
        "Terms over the same variables are merged into one element.",
    ]


def test_the_table_tells_convexity_sums_and_the_linear_part():
    text = str(partition(mixed, start(40)))
    rows = {line.split("  ")[-1]: line for line in text.splitlines()}
    assert "general  some convex  no" in rows["c0*cosh(x0 - x1)"]
    assert "20  2        convex       yes" in rows["(s0 - 1)^2"]
    assert "Linear part: 7 variables" in text
    assert "concave" in str(partition(lambda x: -x.exp().sum(), start(9)))


def test_a_linear_loss_has_no_table():
    assert str(partition(torch.sum, start(9))).splitlines() == [
        "9 variables, 0 nonlinear terms",
        "Linear part: 9 variables, with no matrix.",
    ]


def test_long_tables_and_deep_formulas_are_cut():
    lines = str(partition(many_groups, start(300))).splitlines()
    assert len(lines) == 23
    assert lines[-1] == "Not shown: 10 groups with 100 elements."

    def deep(x):
        for _ in range(200):
            x = x.sin() * x
        return x.sum()

    assert len(str(partition(deep, start(9))).splitlines()[-1]) < 140


@pytest.mark.parametrize("rest", ["", " + x.diff().cos().sum()"])
def test_what_did_not_split_is_explained_and_stays_text_in_html(rest):
    name = "<script>alert(1)</script>&amp;.py"
    loss = eval(compile(f"lambda x: torch.fft.rfft(x).abs().sum(){rest}", name, "eval"))
    with pytest.warns(StructureWarning):
        problem = partition(loss, start(12))
    page = Page(problem._repr_html_())
    assert "script" not in page.tags
    for text in str(problem), page.text:
        assert "Not split: one element of 12 variables" in text
        assert f"complex numbers at {name}:1" in text


def test_groups_give_the_element_subgraphs():
    problem, x = partition(mixed, start(40)), start(40).sin()
    assert all(isinstance(group.module, fx.GraphModule) for group in problem.groups)
    total = sum(group.module(group.gather(x), group.data).sum() for group in problem.groups)
    torch.testing.assert_close(total + x[:7].sum(), mixed(x))
    (chain,) = partition(rosenbrock, x).groups
    assert chain.index.T.tolist() == [[k + 1, k] for k in range(39)]


@pytest.mark.parametrize("loss", [mixed, many_groups, problems.get("limit", 64).loss])
def test_the_pattern_is_that_of_the_hessian(loss, plt):
    problem = partition(loss, start(64))
    ax = problem.plot()
    ax.figure.canvas.draw()
    drawn = (np.asarray(ax.images[0].get_array()) < 1).any(2)
    assert np.array_equal(drawn, problem.hessian(start(64)).to_dense() != 0)


def test_a_large_pattern_is_a_small_raster_with_a_colour_for_each_group(plt):
    problem = partition(lambda x: (x**4).sum() + (x[:100] * x[-100:]).sum(), start(100_000))
    ax = plt.subplots()[1]
    assert problem.plot(ax) is ax
    image = np.asarray(ax.images[0].get_array())
    assert image.shape == (300, 300, 3)
    assert len({tuple(image[at]) for at in [(5, 5), (0, -1), (-1, 0), (5, 50)]}) == 3
    assert len(ax.get_legend().get_texts()) == 2


def test_what_did_not_split_is_a_full_block(plt):
    with pytest.warns(StructureWarning):
        ax = partition(lambda x: torch.fft.rfft(x).abs().sum(), start(12)).plot()
    assert (np.asarray(ax.images[0].get_array()) < 1).all()


def test_plots_say_how_to_get_matplotlib(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for drawable in result, partition(rosenbrock, start(5)):
        with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
            drawable.plot()


def test_a_result_prints_in_a_few_lines(result):
    assert len(repr(result).splitlines()) == 5
    for text in repr(result), Page(result._repr_html_()).text:
        assert all(part in text for part in ("converged", result.message, f"{result.fun:.10g}"))
        assert len(text) < 500
    page = Page(dataclasses.replace(result, message="<img src=x>")._repr_html_())
    assert "img" not in page.tags
    assert "<img src=x>" in page.text


def test_the_convergence_plot_follows_the_history(result, plt):
    ax = result.plot()
    ax.figure.canvas.draw()
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert curves["gradient norm"].tolist() == [entry.grad_norm for entry in result.history]
    assert curves["loss above its lowest"][0] == result.history[0].fun - result.fun


@pytest.mark.filterwarnings(
    "error",
    "ignore:minimize did not converge",
    "ignore:.* deprecated(,| -) use",  # Of an old matplotlib, by a new pyparsing.
)
@pytest.mark.parametrize("weight", [0, math.nan])
def test_a_run_that_never_moved_still_shows(weight, plt):
    result = minimize(lambda x: (weight * x**2).sum(), start(9))
    ax = result.plot()
    ax.figure.canvas.draw()
    assert result.status in ax.get_title()
    assert result.status in repr(result)


def test_the_progress_bar_ends_on_the_result(capsys):
    minimize(rosenbrock, start(9))
    assert capsys.readouterr() == ("", "")
    result = minimize(rosenbrock, start(9), progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith(f"{result.nit}/{result.nit} ")
    assert f"loss={result.fun:.7g}, grad_norm={result.grad_norm:.1e}, radius=" in last


def test_a_step_without_iterations_leaves_no_bar(capsys):
    x = start(9).requires_grad_()
    optimizer = PSQN([x], max_iter=200, progress=True)
    for lines in 1, 0:
        optimizer.step(lambda: rosenbrock(x))
        assert capsys.readouterr().err.count("\n") == lines


def test_the_progress_bar_in_a_notebook(monkeypatch):
    pytest.importorskip("ipywidgets")
    import tqdm.auto
    import tqdm.notebook

    shown = []

    def widget(**options):
        shown.append(tqdm.notebook.tqdm(display=False, **options))
        return shown[-1]

    monkeypatch.setattr(tqdm.auto, "tqdm", widget)
    result = minimize(rosenbrock, start(9), progress=True)
    count, bar, figures = shown[0].container.children
    assert bar.bar_style == "success"
    assert count.value.startswith(f"{result.nit}/{result.nit}")
    assert f"loss={result.fun:.7g}" in figures.value
