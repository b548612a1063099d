"""Results as tables: text for a terminal, HTML for a notebook, records for pandas."""

import abc
import html
from typing import Any

from jaxgrad._common.trees import is_traced

Row = dict[str, Any]

_MOST_ROWS = 40


class Tabular(abc.ABC):
    """A result that prints as a table, in a terminal and in a notebook."""

    @abc.abstractmethod
    def records(self) -> list[Row]:
        """List the rows as dicts of plain Python values, ready for `pandas.DataFrame` or JSON."""

    @abc.abstractmethod
    def _caption(self) -> str: ...

    def _notes(self) -> list[str]:
        return []

    def _shown(self) -> list[Row]:
        return self.records()

    def _cells(self) -> list[list[str]]:
        rows = self._shown()
        columns = [
            name for name in (rows[0] if rows else ()) if any(r[name] is not None for r in rows)
        ]
        cells = [[_format(row[name]) for name in columns] for row in rows[:_MOST_ROWS]]
        if len(rows) > _MOST_ROWS:
            cells.append([f"({len(rows) - _MOST_ROWS} more)"] + [""] * (len(columns) - 1))
        return [columns, *cells] if rows else []

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}(traced)"
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in cells
        ]
        return "\n".join([self._caption(), *lines, *self._notes()])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for number, row in enumerate(self._cells())
            for tag in ["td" if number else "th"]
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<p>{html.escape(self._caption())}</p><table>{rows}</table>{notes}"


def _format(value: Any) -> str:
    if isinstance(value, float):
        return f"{value + 0.0:.5g}"
    return "" if value is None else f"{value:,}" if type(value) is int else str(value)
