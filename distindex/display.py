"""Text and HTML views of results, in which users' text stays text."""

from __future__ import annotations

import html
import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from distindex.errors import printable, require

if TYPE_CHECKING:
    import pyarrow as pa

PREVIEW_ROWS = 10


class _Escaping(logging.Handler):
    """Makes each record printable before other handlers see it. A filter would not see a child's records."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if not message.isprintable():
            record.msg = printable(message)
            record.args = ()
        # Having any handler turns off the one that shows warnings in a program that set up none.
        if self._is_alone(record) and logging.lastResort and record.levelno >= logging.lastResort.level:
            logging.lastResort.handle(record)

    def _is_alone(self, record: logging.LogRecord) -> bool:
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger is not None:
            if any(handler is not self for handler in logger.handlers):
                return False
            logger = logger.parent if logger.propagate else None
        return True


def escape_logs() -> None:
    """Keep control characters in users' text out of all that distindex logs."""
    handlers = logging.getLogger("distindex").handlers
    if not any(isinstance(handler, _Escaping) for handler in handlers):
        handlers.insert(0, _Escaping())


def cell(value: Any) -> str:
    """One value as a person reads it."""
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value))


def html_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """An HTML table under a title, with everything escaped."""

    def line(tag: str, values: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell(v))}</{tag}>" for v in values) + "</tr>"

    body = (line("th", header) if header else "") + "".join(line("td", row) for row in rows)
    # The classes keep a notebook from typesetting text between dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(printable(title))}</b></p>'
        f"<table>{body}</table></div>"
    )


class Tabular:
    """A result that is a table. Subclasses give `to_arrow`, and `_title` for a one-line summary."""

    def to_arrow(self) -> pa.Table:
        """The result as an Arrow table."""
        raise NotImplementedError

    def to_pandas(self) -> Any:
        """The table of `to_arrow` as a pandas frame."""
        require("pandas", "pandas")
        return self.to_arrow().to_pandas()

    def to_polars(self) -> Any:
        """The table of `to_arrow` as a Polars frame."""
        return require("polars", "polars").from_arrow(self.to_arrow())

    def _title(self) -> str:
        return type(self).__name__

    def _preview(self) -> tuple[list[str], list[Sequence[Any]]]:
        table = self.to_arrow()
        rows: list[Sequence[Any]] = list(
            zip(*(column.to_pylist() for column in table.slice(0, PREVIEW_ROWS).columns), strict=True)
        )
        if table.num_rows > PREVIEW_ROWS:
            rows.append(["…"] * table.num_columns)
        return table.column_names, rows

    def __repr__(self) -> str:
        header, rows = self._preview()
        lines = [[cell(value)[:40] for value in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ("  ".join(map(str.rjust, line, widths)) for line in lines)
        return "\n".join([printable(self._title()), *body])

    def _repr_html_(self) -> str:
        return html_table(self._title(), *self._preview())
