"""The manual's examples run, its links lead somewhere, and its tables name every key."""

import re
import sys

import pytest

from parvarpro.outer.state import DIAGNOSTICS, HISTORY
from parvarpro.study.settings import TABLES
from tests.support import ROOT, finish, start

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


# The pages on analysis and clusters need a large dataset or SLURM, and run beside those tests.
@pytest.mark.parametrize(
    "page",
    ["getting-started.md", "study-file.md", "dataset.md", "running.md", "python-api.md", "blind.md", "tomography.md"],
)
def test_the_examples_run(page, tmp_path):
    """In order, except that the Python blocks, which build on each other, run together before the next command."""
    blocks = re.findall(r"```(python|sh|toml)\n(.*?)```", text(DOCS / page), re.DOTALL)
    assert blocks
    program = ""
    for language, code in [*blocks, ("sh", "true")]:
        if named := re.match(r"# (\S+\.(py|toml))\n", code):
            (tmp_path / named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            program += code
        else:
            assert language == "sh"
            finish(start(sys.executable, "-W", "error::UserWarning", "-c", program, cwd=tmp_path))
            finish(start("bash", "-ec", code, cwd=tmp_path))
            program = ""


def test_the_readme_example_runs():
    (code,) = re.findall(r"```python\n(.*?)```", text(PAGES[0]), re.DOTALL)
    assert finish(start(sys.executable, "-W", "error::UserWarning", "-c", code)).stdout.startswith("converged")


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", re.sub(r"```.*?```", "", text(page), flags=re.DOTALL), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text(PAGES[0])] == []


def test_every_key_and_variable_is_documented():
    keys = [key for table in TABLES.values() for key in table.model_fields]
    for page, names in (("study-file.md", keys), ("dataset.md", HISTORY | DIAGNOSTICS)):
        assert [name for name in names if f"`{name}`" not in text(DOCS / page)] == []
