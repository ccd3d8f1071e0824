"""The manual's examples run, its links lead somewhere, and its tables name every key."""

import inspect
import pkgutil
import pydoc
import re
import shlex
import sys
from importlib.util import find_spec

import pytest

import parvarpro as pv
from parvarpro.cli.parser import make_parser
from parvarpro.notices import CODES
from parvarpro.outer.settings import SolverSettings
from parvarpro.study.settings import TABLES
from parvarpro.variables import DIAGNOSTICS, HISTORY
from tests.support import ROOT, finish, start

DOCS = ROOT / "docs"
# index.md is the README again, with the navigation of the site.
PAGES = [ROOT / "README.md", *sorted(set(DOCS.glob("*.md")) - {DOCS / "index.md"})]


def text(page):
    return page.read_text(encoding="utf-8")


# The pages on analysis and clusters need a large dataset or SLURM, and run beside those tests.
@pytest.mark.parametrize(
    "page",
    [
        f"{name}.md"
        for name in (
            "getting-started",
            "many-parameters",
            "many-fits",
            "joint",
            "study-file",
            "dataset",
            "data-files",
            "running",
            "python-api",
            "intervals",
            "blind",
            "deblurring",
            "tomography",
            "extending",
            "warnings",
            "evidence",
            "petsc",
            "comparing",
        )
    ],
)
def test_the_examples_run(page, tmp_path):
    """In order, except that the Python blocks, which build on each other, run together before the next command."""
    blocks = re.findall(r"```(python|sh|toml)\n(.*?)```", text(DOCS / page), re.DOTALL)
    assert blocks
    program = ""
    (tmp_path / "studies").symlink_to(ROOT / "studies")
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


@pytest.mark.parametrize(("file", "library", "ranks"), [("fenics", "dolfinx", 2), ("automatic", "jax", None)])
def test_the_examples_for_other_libraries_run(file, library, ranks, tmp_path):
    if find_spec(library) is None:
        pytest.skip(f"needs {library}")
    (code,) = re.findall(rf"```python\n(# {file}\.py\n.*?)```", text(DOCS / "petsc.md"), re.DOTALL)
    finish(start(sys.executable, "-W", "error::UserWarning", "-c", code, cwd=tmp_path, ranks=ranks))


def test_the_readme_examples_run(tmp_path):
    operator, fit = (
        finish(start(sys.executable, "-W", "error::UserWarning", "-c", code, cwd=tmp_path)).stdout
        for code in re.findall(r"```python\n(.*?)```", text(PAGES[0]), re.DOTALL)
    )
    time, deviation = map(float, re.findall(r"\[(.*?)\]", operator))
    assert abs(time - 3) < 3 * deviation < 0.5
    assert fit.startswith("converged") and (tmp_path / "fit.png").exists()


def test_the_readme_commands_are_valid_and_name_files_that_exist():
    commands = re.findall(r"^parvarpro (\w.*?)(?: +#.*)?$", "".join(re.findall(r"```sh\n[^`]*", text(PAGES[0]))), re.M)
    assert {make_parser().parse_args(shlex.split(each)).command for each in commands} == {
        "new",
        "run",
        "report",
        "deblur",
    }
    paths = re.findall(r"\b(?:studies|scripts)/[\w.-]+", text(PAGES[0]))
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []


def test_the_citation_has_the_version():
    assert f"\nversion: {pv.__version__}\n" in text(ROOT / "CITATION.cff")


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", re.sub(r"```.*?```", "", text(page), flags=re.DOTALL), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    """As a forge shows the pages. scripts/site checks them as a site."""
    for path, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text(PAGES[0])] == []


def test_the_navigation_lists_every_page():
    assert {page.stem for page in PAGES[1:]} <= set(text(DOCS / "index.md").split())


def test_the_site_fails_on_each_kind_of_broken_link(tmp_path):
    links = "[a](lost.md) [b](other.md#gone) [c](#absent) ![d](none.png) [e](other.md#rules-for-λ)"
    (tmp_path / "index.md").write_text(f"# Front\n\n{links}\n\n```{{toctree}}\nother\n```\n", encoding="utf-8")
    (tmp_path / "other.md").write_text("# Other\n\n## Rules for λ\n", encoding="utf-8")
    (tmp_path / "stray.md").write_text("# Stray\n", encoding="utf-8")
    options = re.search(r"sphinx-build (.*) --doctree-dir", text(ROOT / "scripts" / "site"))[1].split()
    told = finish(start("sphinx-build", *options, "-c", DOCS, ".", "out", cwd=tmp_path), expect=1).stderr
    assert [word for word in ("lost", "gone", "absent", "none.png", "stray") if word not in told] == []
    assert "rules-for" not in told


def test_every_key_and_variable_is_documented():
    keys = [key for table in TABLES.values() for key in table.model_fields]
    for page, names in (("study-file.md", keys), ("dataset.md", HISTORY | DIAGNOSTICS)):
        assert [name for name in names if f"`{name}`" not in text(DOCS / page)] == []


def tables_of_parts():
    """Those that keys take their words from, and those of PSFs, rules for λ and regularizers."""
    source = "".join(map(text, (ROOT / "parvarpro").rglob("*.py")))
    return sorted({*re.findall(r'"(parvarpro[\w.]+:[A-Z_]+)"', source), "parvarpro.problem.settings:REGULARIZERS"})


@pytest.mark.parametrize("table", tables_of_parts())
def test_every_word_is_documented(table):
    page = text(DOCS / "study-file.md")
    assert [word for word in pkgutil.resolve_name(table) if not re.search(f'`"?{word}"?`', page)] == []


def test_every_code_is_documented():
    page = text(DOCS / "warnings.md")
    assert [code for code in CODES if f"`{code}`" not in page] == []


PUBLIC = {name: getattr(module, name) for module in (pv, pv.analysis) for name in module.__all__ if name != "analysis"}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments_in_numpys_style(name):
    subject = PUBLIC[name]
    docstring = inspect.cleandoc(subject.__doc__ or "")
    assert docstring and "{keys}" not in docstring
    if inspect.isclass(subject) and issubclass(subject, Exception):
        return
    assert re.search(r"^(Parameters|Attributes)\n-+$", docstring, re.M)
    described = {word for line in re.findall(r"^(\w[\w, ]*?)(?: : .*)?$", docstring, re.M) for word in line.split(", ")}
    arguments = [each.name for each in inspect.signature(subject).parameters.values() if each.kind != each.VAR_KEYWORD]
    assert [each for each in arguments if each not in described and not each.startswith("_")] == []


def test_help_on_solve_lists_every_key():
    shown = pydoc.render_doc(pv.solve)
    assert [key for key in SolverSettings.model_fields if not re.search(rf"^ +{key} : ", shown, re.M)] == []
