"""Released signatures and command options keep working. Add to interface.json; never change or remove.

``python -m tests.test_interface`` adds what is new to it, unless something released was broken.
"""

import inspect
import json
from pathlib import Path

import pytest
import typer

import distindex
import distindex.tables
from distindex.cli.app import app

RELEASED = Path(__file__).parent / "fixtures" / "interface.json"
DOCUMENTED_IN_TABLES = ("open_dataset", "infer_layout", "read_series", "read_table")


def parameters(function):
    def spelled(one):
        default = "" if one.default is one.empty else f"={one.default!r}"
        return (
            {one.KEYWORD_ONLY: "*", one.VAR_KEYWORD: "**", one.VAR_POSITIONAL: "..."}.get(one.kind, "")
            + one.name
            + default
        )

    return [spelled(one) for one in inspect.signature(function).parameters.values() if one.name != "self"]


def interface():
    found = {}
    for module in (distindex, distindex.sources, distindex.patterns):
        for name in module.__all__:
            thing, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(thing):
                found[full] = parameters(thing) if name in ("Monitor", "Settings") else []
                own = (base for base in thing.__mro__ if base.__module__.startswith("distindex"))
                for member in {
                    m for base in own for m in (*vars(base), *inspect.get_annotations(base)) if m[0] != "_"
                }:
                    method = getattr(thing, member, None)
                    found[f"{full}.{member}"] = (
                        parameters(method)
                        if inspect.isroutine(method) and hasattr(method, "__code__")
                        else []
                    )
            else:
                found[full] = parameters(thing) if inspect.isfunction(thing) else []
    for name in DOCUMENTED_IN_TABLES:
        found[f"distindex.tables.{name}"] = parameters(getattr(distindex.tables, name))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"distindex {name}"] = [
            ("*" if word.startswith("-") else "")
            + word
            + ("" if one.required else f"={getattr(one.default, 'value', one.default)!r}")
            for one in command.params
            for word in (*one.opts, *one.secondary_opts)
        ]
    return dict(sorted(found.items()))


@pytest.fixture(scope="module")
def today():
    return interface()


def breaks(released, now):
    """What keeps a call that fitted the `released` parameters from fitting those of `now`, if anything."""

    def serves(new, old):  # the same, or a required parameter that has gained a default
        return new == old or ("=" not in old and new.startswith(f"{old}="))

    old_positional, new_positional = ([one for one in both if one[0] != "*"] for both in (released, now))
    problems = [f"{old} is gone or changed" for old in released if not any(serves(new, old) for new in now)]
    if not all(map(serves, new_positional, old_positional)):
        problems.append("the positional parameters moved")
    return problems + [f"{new} is new and required" for new in now if "=" not in new and new not in released]


def broken(today):
    released = json.loads(RELEASED.read_text())
    found = {name: breaks(old, today[name]) if name in today else ["gone"] for name, old in released.items()}
    return {name: problems for name, problems in found.items() if problems}


@pytest.mark.parametrize(
    ("now", "works"),
    [
        (["data", "uri", "*k=1"], True),
        (["data", "uri=None", "*k=1", "*warp=None"], True),
        (["data", "uri", "where=None", "*k=1"], True),
        (["uri", "data", "*k=1"], False),
        (["data", "*uri=None", "*k=1"], False),
        (["data", "uri", "*k=2"], False),
        (["data", "uri", "*k"], False),
        (["data", "uri"], False),
        (["data", "uri", "*k=1", "*warp"], False),
    ],
)
def test_which_changes_count_as_breaks(now, works):
    assert (not breaks(["data", "uri", "*k=1"], now)) == works


def test_every_released_call_still_works(today):
    assert broken(today) == {}


def test_everything_public_is_pinned(today):
    assert today == json.loads(RELEASED.read_text())


if __name__ == "__main__":
    found = interface()
    if problems := broken(found):
        raise SystemExit(f"released calls would break: {problems}")
    lines = (f"{json.dumps(name)}: {json.dumps(given)}" for name, given in found.items())
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
