"""A heading, a table and notes, laid out for a terminal or a notebook."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Report:
    """All fields are plain text. The first of `rows` names the columns."""

    heading: str
    rows: Sequence[Sequence[str]]
    notes: Sequence[str]
    numeric: Sequence[int] = ()  # These columns are set flush right.

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        table = [
            "  ".join(
                cell.rjust(width) if place in self.numeric else cell.ljust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self.rows
        ]
        return "\n".join([self.heading, *(f"  {line}" for line in table), *self.notes])

    def html(self) -> str:
        rows = [self._html_row(row, "td" if place else "th") for place, row in enumerate(self.rows)]
        table = (
            f"<table><thead>{rows[0]}</thead><tbody>{''.join(rows[1:])}</tbody></table>"
            if rows
            else ""
        )
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes stop notebooks from reading a $ in a file name as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><b>{escape(self.heading)}</b></p>{table}{notes}</div>"
        )

    def _html_row(self, row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align: {"right" if place in self.numeric else "left"}">'
            f"{escape(cell)}</{tag}>"
            for place, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
