"""The code in the README and the manual runs, and the manual leaves nothing out."""

import importlib
import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(text):
    """Each block, padded so that a traceback gives its line in the page."""
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in BLOCK.finditer(text)
    ]


PAGES = {page: blocks(page.read_text("utf-8")) for page in [ROOT / "README.md", *MANUAL]}


def test_indented_blocks_are_found_and_fragments_are_not():
    text = "```py\nno\n```\n```python\na = 1\n```\n1. Item\n    ```python\n    b = 2\n    ```\n"
    assert blocks(text) == ["\n" * 4 + "a = 1\n", "\n" * 8 + "b = 2\n"]


@pytest.mark.parametrize("page", list(filter(PAGES.get, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    for code in PAGES[page]:
        exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize("package", ["", ".models", ".plots", ".datasets"])
def test_the_reference_has_every_public_name(package):
    module = importlib.import_module(f"gmmjax{package}")
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"^::: (\S+)$", text, re.MULTILINE))
    public = {
        f"{module.__name__}.{name}"
        for name, value in vars(module).items()
        if name[0] != "_" and getattr(value, "__module__", "").startswith("gmmjax")
    }
    assert public and not public - listed
