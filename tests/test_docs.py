"""The manual's examples run, its links lead somewhere, its commands exist, and its reference is whole."""

import doctest
import importlib
import io
import pkgutil
import re

import pytest
import typer
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

import distindex
from distindex.cli.app import app
from tests.manual import DOCS, REPO, TUTORIAL, blocks, commands
from tests.test_interface import interface

PAGES = [REPO / "README.md", REPO / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]

# One part of Sphinx warns of how another part of it is written.
pytestmark = pytest.mark.filterwarnings("ignore:The mapping interface for autodoc options")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page != TUTORIAL],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block.code, page.name, "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    known = typer.main.get_command(app).commands
    for name, *words in (one for block in blocks(page, "sh", "bash") for one in commands(block.code)):
        options = {option for given in known[name].params for option in (*given.opts, *given.secondary_opts)}
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= options, (name, words)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """Sphinx, once it has read the pages of the reference. `make docs` is what checks the whole site."""
    folder = tmp_path_factory.mktemp("reference")
    only = {"include_patterns": ["index.md", "reference/*"]}
    with docutils_namespace():
        sphinx = Sphinx(DOCS, DOCS, folder, folder, "dummy", only, status=None, warning=io.StringIO())
        sphinx.builder.read()
    return sphinx.env


def test_the_reference_has_every_public_name(reference):
    objects = reference.domains.python_domain.objects
    fields = set()  # those that a class's docstring describes are in bold there, and have no entry
    for page in {entry.docname for entry in objects.values()}:
        for signature in reference.get_doctree(page).findall(addnodes.desc_signature):
            for bold in signature.parent.findall(nodes.strong):
                fields |= {f"{signature['ids'][0]}.{name}" for name in bold.astext().split(", ")}
    public = {name for name in interface() if " " not in name}
    assert public - set(objects) - fields == set()


def test_the_reference_has_every_command_and_option(reference):
    sections = reference.get_doctree("reference/commands").findall(nodes.section)
    words = {section[0].astext(): set(re.findall(r"[\w-]+", section.astext())) for section in sections}
    for name, command in typer.main.get_command(app).commands.items():
        options = {word for given in command.params for word in given.opts if word.startswith("-")}
        assert options <= words[f"distindex {name}"], name


def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [module.name for module in pkgutil.walk_packages(distindex.__path__, "distindex.")]
    failed, attempted = map(
        sum, zip(*(doctest.testmod(importlib.import_module(name))[:2] for name in names), strict=True)
    )
    assert attempted > 0 == failed


def test_the_map_of_the_code_matches_the_tree():
    package = REPO / "distindex"
    text = (REPO / "CONTRIBUTING.md").read_text().partition("## The code")[2].partition("## The manual")[0]
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", text))
    paths = {f"{path.parent.relative_to(REPO)}/" for path in package.rglob("__init__.py")}
    folders = {path.split("/")[-2] + "/" for path in paths}
    modules = {path.name for path in [*package.glob("[a-z]*.py"), *package.glob("index/[a-z]*.py")]}
    assert folders | modules <= named
    paths |= {str(path.relative_to(REPO)) for path in package.rglob("*.py")}
    assert [name for name in named if not any(f"/{path}".endswith(f"/{name}") for path in paths)] == []
