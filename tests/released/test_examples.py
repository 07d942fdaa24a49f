"""The Python examples that each release's manual printed still run."""

import re

import pytest

from tests.manual import DOCS, REPO, blocks


def examples(release):
    """Each page's blocks of code, unless today's page begins with them and so is run with the manual."""
    _, *sections = (REPO / f"tests/fixtures/examples-{release}.txt").read_text().split("\n## ")
    for name, text in (section.split("\n", 1) for section in sections):
        code = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        page = (REPO if name == "README" else DOCS) / f"{name}.md"
        if not page.exists() or code != [block.code for block in blocks(page, "python")][: len(code)]:
            yield pytest.param(name, code, id=f"{release}-{name}")


@pytest.mark.parametrize(("page", "code"), [*examples("0.1"), *examples("0.2")])
def test_a_page_runs(page, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in code:
        exec(compile(block, page, "exec"), namespace)
    assert len(namespace) > 2
