"""A statsmodels `Summary` whose labels stay plain text in every format."""

import csv
import html
import io
import math
import re
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After a row's closing \\, a bracket or a star would be read as its option.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)
_NUMBER = re.compile(r"-?(\d+\.?\d*(e[+-]\d+)?|inf)")


def number(value: float, decimals: int = 4) -> str:
    """Write a number in few columns without rounding a small one to zero."""
    if math.isnan(value):
        return "n/a"
    if value != 0 and not 1e-3 <= abs(value) < 1e7:
        return f"{value:.2e}"
    return f"{value + 0.0:.{decimals if abs(value) < 1e3 else 1}f}"


def probability(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.3f}"


def span(values: np.ndarray) -> str:
    """Write the range of some counts: "2", or "2 to 4"."""
    low, high = (f"{value:,.10g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


@dataclass(frozen=True)
class Table:
    """Rows of text under a header; the first column holds the labels."""

    header: list[str]
    rows: list[list[str]]
    title: str = ""


def effects_table(
    frame: pd.DataFrame, alpha: float, use_t: bool, title: str = ""
) -> Table:
    """Lay out a `summary_frame` as statsmodels does."""
    letter = "t" if use_t else "z"
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [
            name,
            number(b),
            number(se),
            number(z, 3),
            probability(p),
            number(low),
            number(high),
        ]
        for name, b, se, z, p, low, high in frame.itertuples()
    ]
    return Table(["", "coef", "std err", letter, f"P>|{letter}|", *limits], rows, title)


class TextSummary(Summary):
    """A title, facts about the design, tables and notes."""

    def __init__(
        self, title: str, facts: dict[str, str], tables: list[Table], notes: list[str]
    ) -> None:
        super().__init__()
        self._facts = Table(
            [], [[f"{key}:", value] for key, value in facts.items()], title
        )
        self._tables = tables
        self.tables = [
            SimpleTable(
                table.rows, headers=table.header or None, title=table.title or None
            )
            for table in (self._facts, *tables)
        ]
        self.extra_txt = "\n".join(f"[{i}] {n}" for i, n in enumerate(notes, 1)) or None

    def with_first_table(self, table: Table) -> "TextSummary":
        facts = {key[:-1]: value for key, value in self._facts.rows}
        notes = [note.partition("] ")[2] for note in self._notes]
        return TextSummary(self._facts.title, facts, [table, *self._tables[1:]], notes)

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        bodies = [_text_rows(table) for table in self._tables]
        width = max([WIDTH, *(len(body[0]) for body in bodies)])
        lines = [self._facts.title.center(width), "=" * width, *self._fact_lines()]
        for table, (header, *rows) in zip(self._tables, bodies, strict=True):
            lines += ["=" * width, *textwrap.wrap(table.title, width)]
            lines += [header, "-" * width, *rows]
        lines.append("=" * width)
        for note in self._notes:
            lines += textwrap.wrap(
                note, WIDTH, subsequent_indent="    ", break_on_hyphens=False
            )
        return "\n".join(line.rstrip() for line in lines)

    def _fact_lines(self) -> list[str]:
        indent = max(len(key) for key, _ in self._facts.rows) + 2
        return [
            textwrap.fill(
                value,
                WIDTH,
                initial_indent=key.ljust(indent),
                subsequent_indent=" " * indent,
                break_on_hyphens=False,
            )
            for key, value in self._facts.rows
        ]

    def as_html(self) -> str:
        """Return the summary as HTML tables."""

        def cell(tag: str, text: str, left: bool) -> str:
            side = "left" if left else "right"
            return f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'

        lines = []
        for table in (self._facts, *self._tables):
            lines.append('<table class="simpletable">')
            if table.title:
                lines.append(f"<caption>{html.escape(table.title)}</caption>")
            if table.header:
                cells = (
                    cell("th", text, i == 0) for i, text in enumerate(table.header)
                )
                lines.append(f"<tr>{''.join(cells)}</tr>")
            for label, *values in table.rows:
                cells = (cell("td", text, not table.header) for text in values)
                lines.append(f"<tr>{cell('th', label, True)}{''.join(cells)}</tr>")
            lines.append("</table>")
        return "\n".join(
            lines + [f"<p>{html.escape(note)}</p>" for note in self._notes]
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX tables, which need the booktabs package."""

        def row(cells: list[str]) -> str:
            return " & ".join(_latex(text) for text in cells) + r" \\"

        lines = []
        for table in (self._facts, *self._tables):
            columns = (
                "r" * (len(table.header) - 1) if table.header else r"p{0.7\linewidth}"
            )
            lines.append(r"\begin{center}")
            lines += [rf"\textbf{{{_latex(table.title)}}}\par\smallskip"] * bool(
                table.title
            )
            lines += [rf"\begin{{tabular}}{{l{columns}}}", r"\toprule"]
            lines += [row(table.header), r"\midrule"] * bool(table.header)
            lines += [
                *map(row, table.rows),
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{center}",
            ]
        return "\n".join(
            lines + [rf"\noindent {_latex(note)}\par" for note in self._notes]
        )

    def as_csv(self) -> str:
        """Return the summary as CSV that a spreadsheet will not run as formulas."""
        rows: list[list[str]] = []
        for table in (self._facts, *self._tables):
            rows += [row for row in ([table.title], table.header) if any(row)]
            rows += [*table.rows, []]
        rows += [[note] for note in self._notes]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(
            map(_inert, row) for row in rows
        )
        return text.getvalue()


def _text_rows(table: Table) -> list[str]:
    rows = [[_one_line(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    n_gaps = len(widths) - 1
    gap = min(max((WIDTH - sum(widths)) // n_gaps, 1), 5)
    widths[0] = max(widths[0], WIDTH - sum(widths[1:]) - gap * n_gaps)
    return [
        label.ljust(widths[0])
        + "".join(
            cell.rjust(w + gap) for cell, w in zip(cells, widths[1:], strict=True)
        )
        for label, *cells in rows
    ]


def _one_line(text: str) -> str:
    return " ".join(text.splitlines())


def _latex(text: str) -> str:
    return _one_line(text).translate(_LATEX)


def _inert(text: str) -> str:
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(
        text
    )
    return "'" * runs + _one_line(text)
