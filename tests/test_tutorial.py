"""The tutorial runs from its first line to its last, and prints and draws what it shows.

``python -m tests.test_tutorial`` (`make pictures`) draws its pictures again.
"""

import contextlib
import itertools
import json
import re
import tempfile
from pathlib import Path

import fsspec
from PIL import Image

from tests.manual import DOCS, TUTORIAL, blocks, commands

BUCKET = "s3://lake"
COLOURS = 128  # a palette of these makes a picture a third of the size


def test_the_tutorial_prints_and_draws_what_it_shows(tmp_path, monkeypatch, capsys, s3, ray_cluster, cli):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "tutorial"}
    for block in blocks(TUTORIAL, "python", "sh"):
        code = block.code.replace(BUCKET, s3)
        if block.language == "python":
            exec(compile(code, TUTORIAL.name, "exec"), namespace)
            assert capsys.readouterr().out == block.output, block.code
        else:
            for arguments in commands(code):
                done = cli(*arguments)
                assert done.exit_code == 0, done.stderr
    namespace["index"].close()

    shown = set(re.findall(r"\(images/(.+?)\)", TUTORIAL.read_text()))
    assert {path.name for path in tmp_path.glob("*.png")} == shown
    with fsspec.open(f"{s3}/reports/pumps.json") as file:
        report = json.load(file)
    assert (report["status"], report["refresh"]["version"]) == ("ok", 2)


def draw_pictures():
    """Run the tutorial as far as it needs no bucket, and keep what it draws."""
    namespace = {"__name__": "tutorial"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in itertools.takewhile(lambda one: BUCKET not in one.code, blocks(TUTORIAL, "python")):
            exec(compile(block.code, TUTORIAL.name, "exec"), namespace)
        for path in Path().glob("*.png"):
            small = Image.open(path).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
            small.save(DOCS / "images" / path.name, optimize=True)


if __name__ == "__main__":
    draw_pictures()
