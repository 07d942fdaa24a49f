"""The ``commands`` directive, which describes every command from the text that its ``--help`` prints."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from distindex.cli.app import app as command_line


def literally(text: str | None) -> str:
    """Help is plain text, so nothing in it may be taken for Markdown, nor an option's "--" for a dash."""
    escaped = re.sub(r"([\\`*_<>|\[\]$])", r"\\\1", text or "")
    return re.sub(r"--[a-z-]+", r"`\g<0>`", escaped)


def is_option(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "option")


def spelling(parameter: Any) -> str:
    if not is_option(parameter):
        name = (parameter.metavar or parameter.name).upper().strip("[].")
        name += "..." if parameter.nargs < 0 else ""
        return name if parameter.required else f"[{name}]"
    names = [*parameter.opts, *parameter.secondary_opts]
    if not parameter.is_flag:
        names[-1] += f" {parameter.metavar or 'VALUE'}"
    return "`, `".join(names)


def default(parameter: Any) -> str:
    value = getattr(parameter.default, "value", parameter.default)
    if parameter.required:
        return "required"
    if value is True:
        return "on"
    return "" if value is None or value is False else f"`{value}`"


def meaning(parameter: Any) -> str:
    choices = ", ".join(f"`{one}`" for one in getattr(parameter.type, "choices", ()))
    return literally(parameter.help) + (f" One of {choices}." if choices else "")


def described(name: str, command: Any) -> Iterator[str]:
    """The lines of one command's section, in Markdown."""
    parameters = [one for one in command.params if not one.hidden]
    arguments = [spelling(one) for one in parameters if not is_option(one)]
    yield f"## distindex {name}\n"
    yield literally(inspect.cleandoc(command.help)) + "\n"
    yield f"```text\n{' '.join(['distindex', name, *arguments, '[OPTIONS]'])}\n```\n"
    if parameters:
        yield "| argument or option | default | meaning |\n|---|---|---|"
        yield from (f"| `{spelling(one)}` | {default(one)} | {meaning(one)} |" for one in parameters)
    yield ""


class Commands(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        commands = typer.main.get_command(command_line).commands
        lines = [line for name in sorted(commands) for line in described(name, commands[name])]
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("commands", Commands)
    return {"parallel_read_safe": True}
