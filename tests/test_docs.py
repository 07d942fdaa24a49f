"""The manual's examples run, its links lead somewhere, and its commands exist."""

import doctest
import importlib
import pkgutil
import re
import shlex

import pytest
import typer

import distindex
from distindex.cli.app import app
from tests.conftest import REPO

PAGES = [REPO / "README.md", REPO / "CONTRIBUTING.md", *sorted((REPO / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    commands = typer.main.get_command(app).commands
    for line in re.findall(
        r"^distindex (.*)", "\n".join(blocks(page, "(?:sh|bash)")).replace("\\\n", " "), re.MULTILINE
    ):
        name, *words = shlex.split(line, comments=True)
        known = {option for given in commands[name].params for option in (*given.opts, *given.secondary_opts)}
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= known, line


def test_the_docstrings_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [module.name for module in pkgutil.walk_packages(distindex.__path__, "distindex.")]
    failed, attempted = map(
        sum, zip(*(doctest.testmod(importlib.import_module(name))[:2] for name in names), strict=True)
    )
    assert attempted > 0 == failed


def test_the_map_of_the_code_matches_the_tree():
    package = REPO / "distindex"
    text = (REPO / "CONTRIBUTING.md").read_text().partition("## The code")[2].partition("## Rules")[0]
    named = set(re.findall(r"`([\w/]+(?:/|\.py))`", text))
    paths = {f"{path.parent.relative_to(REPO)}/" for path in package.rglob("__init__.py")}
    folders = {path.split("/")[-2] + "/" for path in paths}
    modules = {path.name for path in [*package.glob("[a-z]*.py"), *package.glob("index/[a-z]*.py")]}
    assert folders | modules <= named
    paths |= {str(path.relative_to(REPO)) for path in package.rglob("*.py")}
    assert [name for name in named if not any(f"/{path}".endswith(f"/{name}") for path in paths)] == []
