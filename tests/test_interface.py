"""Released signatures and command options keep working. Add to interface.json; never change or remove.

``python -m tests.test_interface`` prints today's interface.
"""

import inspect
import json
from pathlib import Path

import pytest
import typer

import distindex
from distindex.cli.app import app

RELEASED = Path(__file__).parent / "fixtures" / "interface.json"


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


def test_every_released_call_still_works(today):
    for name, released in json.loads(RELEASED.read_text()).items():
        positional = [one for one in released if one[0] != "*"]
        assert (
            today[name][: len(positional)] == positional
            or [one for one in today[name] if one[0] != "*"] == positional
        ), name
        assert set(released) <= set(today[name]), name
        assert all("=" in one for one in set(today[name]) - set(released)), (
            f"{name} has a new required parameter"
        )


def test_everything_public_is_pinned(today):
    assert today == json.loads(RELEASED.read_text())


if __name__ == "__main__":
    print(
        "{\n"
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(given)}" for name, given in interface().items())
        + "\n}"
    )
