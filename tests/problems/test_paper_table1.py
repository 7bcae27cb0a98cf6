import importlib.util
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "paper_table1.py"
spec = importlib.util.spec_from_file_location("paper_table1", SCRIPT)
table1 = importlib.util.module_from_spec(spec)
spec.loader.exec_module(table1)
PAPER = table1.published()

# The elements that we find beyond the paper's, for the reasons given in docs/paper.md.
SURPLUS = {
    "dqdrtic": 3 * 4897 - 4899,
    "genhumps": 4897,
    "noncvxun": 2,
    "spmsrtls": 1632,
    "penalty3": 2 * 4897 + 4899,
}


@pytest.mark.parametrize("name", PAPER)
def test_detection_gives_the_papers_row(name):
    theirs = PAPER[name]
    ours = table1.detect(name, int(theirs["n"]))
    differences = table1.differences(ours, theirs)
    if name in SURPLUS:
        assert ours["N"] - int(theirs["N"]) == SURPLUS[name]
        assert ("mad" in differences) == (name == "penalty3")  # Its long sums split too.
    else:
        assert differences == theirs["differs_by"].split()
