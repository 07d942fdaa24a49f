"""Text and HTML views of results. Users' text is escaped, so it cannot control a terminal or a notebook."""

from __future__ import annotations

import html
import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from distindex.errors import printable, require

if TYPE_CHECKING:
    import pyarrow as pa

PREVIEW_ROWS = 10
BAR_KEY = "█ certain  ▓ estimated  ░ possible"
_WIDEST_CELL = 40
_BATCH_ROWS = 65536


class _EscapingHandler(logging.Handler):
    """Escapes each record before other handlers see it. A filter would miss the records of child loggers."""

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        # A build's account has several lines, each of which is escaped already.
        if not message.isprintable() and not getattr(record, "has_lines", False):
            record.msg = printable(message)
            record.args = ()
        # Any handler turns off `lastResort`, which shows warnings in a program that set up no logging.
        if (
            self._is_only_handler(record)
            and logging.lastResort
            and record.levelno >= logging.lastResort.level
        ):
            logging.lastResort.handle(record)

    def _is_only_handler(self, record: logging.LogRecord) -> bool:
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger is not None:
            if any(handler is not self for handler in logger.handlers):
                return False
            logger = logger.parent if logger.propagate else None
        return True


def escape_logs() -> None:
    """Keep control characters in users' text out of all that distindex logs."""
    handlers = logging.getLogger("distindex").handlers
    if not any(isinstance(handler, _EscapingHandler) for handler in handlers):
        handlers.insert(0, _EscapingHandler())


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Return "1 shard" or "2,000 shards". Give the `plural` if it is not the noun with an s."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def python_values(column: pa.Array) -> list[Any]:
    """Convert a column to Python. Without pandas, nanoseconds that a datetime cannot hold come as text."""
    try:
        return list(column.to_pylist())
    except ValueError:
        return list(column.cast("string").to_pylist())


def python_rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    """Yield each row as a tuple of `python_values`."""
    for batch in table.to_batches(_BATCH_ROWS):
        yield from zip(*map(python_values, batch.columns), strict=True)


def bars(lower: Iterable[float], estimate: Iterable[float], upper: Iterable[float]) -> list[str]:
    """Return a text bar for each bin of a histogram, shaded as `BAR_KEY` says."""
    bins = list(zip(lower, estimate, upper, strict=True))
    scale = _WIDEST_CELL / max(1, *(high for _, _, high in bins))
    return [
        ("█" * round(low * scale)).ljust(round(middle * scale), "▓").ljust(round(high * scale), "░")
        for low, middle, high in bins
    ]


def cell(value: Any) -> str:
    """Format one value for a table."""
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value))


def _shortened(text: str) -> str:
    half = _WIDEST_CELL // 2
    return text if len(text) <= _WIDEST_CELL else f"{text[:half]}…{text[1 - half :]}"


def _text_columns(rows: Sequence[Sequence[Any]]) -> set[int]:
    """Return the positions of the columns of text, which are aligned left."""
    return {at for at, value in enumerate(rows[0] if rows else ()) if isinstance(value, str)}


def html_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Return an HTML table under a title, with everything escaped."""
    styles = dict.fromkeys(_text_columns(rows), ' style="text-align: left"')

    def line(tag: str, values: Sequence[Any]) -> str:
        cells = (f"<{tag}{styles.get(at, '')}>{html.escape(cell(v))}</{tag}>" for at, v in enumerate(values))
        return f"<tr>{''.join(cells)}</tr>"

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

    def __iter__(self) -> Iterator[Any]:
        """Each row of `to_arrow` as a dict."""
        table = self.to_arrow()
        names = table.column_names
        return (dict(zip(names, row, strict=True)) for row in python_rows(table))

    def _title(self) -> str:
        return type(self).__name__

    def _preview(self) -> tuple[list[str], list[Sequence[Any]]]:
        table = self.to_arrow()
        rows: list[Sequence[Any]] = list(python_rows(table.slice(0, PREVIEW_ROWS)))
        if table.num_rows > PREVIEW_ROWS:
            rows.append(["…"] * table.num_columns)
        return table.column_names, rows

    def __repr__(self) -> str:
        header, rows = self._preview()
        lines = [[_shortened(cell(value)) for value in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        flush_left = _text_columns(rows)

        def padded(at: int, text: str) -> str:
            return text.ljust(widths[at]) if at in flush_left else text.rjust(widths[at])

        body = ("  ".join(padded(*each) for each in enumerate(line)).rstrip() for line in lines)
        return "\n".join([printable(self._title()), *body])

    def _repr_html_(self) -> str:
        return html_table(self._title(), *self._preview())
