"""The README and docs/: their Python blocks run, and their relative links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|(?:src|href)=\"([^\"]+)\"|^\[[^\]^]+\]: +(\S+)", re.M)


def read(page):
    return page.read_text(encoding="utf-8")


def script_of(text):
    """The Python blocks, each on the lines that it has on the page, so that tracebacks match."""
    lines = [""] * (text.count("\n") + 1)
    for block in FENCED.finditer(text):
        indent, language, code = block.groups()
        if language in ("python", "py"):
            for number, line in enumerate(code.splitlines(), text.count("\n", 0, block.start(3))):
                lines[number] = line.removeprefix(indent)
    return "\n".join(lines)


def anchors_of(text):
    headings = re.findall(r"^#+ +(.*?) *$", FENCED.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for match in LINK.finditer(re.sub(r"`[^`]*`", "", FENCED.sub("", read(page)))):
        link = urlsplit(match[match.lastindex])
        if link.scheme:
            continue
        target = page.parent / unquote(link.path) if link.path else page
        has_anchor = link.fragment and target.suffix == ".md"
        if not target.exists() or (has_anchor and link.fragment not in anchors_of(read(target))):
            broken.append(link.geturl())
    return broken


def name_of(page):
    return page.name


@pytest.mark.parametrize("page", [p for p in PAGES if script_of(read(p)).strip()], ids=name_of)
def test_the_python_blocks_run_in_order(page, tmp_path):
    if "import pypose" in read(page):
        pytest.importorskip("pypose")  # It does not import on the newest torch.
    # A process for each page: examples may set torch's defaults or start a process group.
    script = tmp_path / "page.py"
    script.write_text(script_of(read(page)), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, script],
        cwd=tmp_path,
        env={**os.environ, "MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, f"line numbers are those of {page.name}\n{run.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_relative_links_and_images_exist(page):
    assert broken_links(page) == []


def test_only_python_blocks_are_run_and_they_keep_their_lines():
    text = "# A\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = a\n  ```\n"
    lines = enumerate(script_of(text).splitlines(), 1)
    assert {number: line for number, line in lines if line} == {3: "a = 1", 10: "b = a"}


def test_missing_files_and_headings_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `top`\n[a](page.md#the-top) [b](#gone) ![c](gone.png) `f[0](x)`\n"
        '[d](https://example.org) <img src="lost.png">\n'
    )
    assert broken_links(page) == ["#gone", "gone.png", "lost.png"]
