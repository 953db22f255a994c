"""Printed reports, in which users' parameter names stay text in every format."""

import csv
import html
import io
from dataclasses import dataclass

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these would be read as options of the line break before
    "*": "{*}",
}


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, labelled facts, a table whose first row is its header, and notes."""

    title: str
    facts: list[tuple[str, str]]
    table: list[list[str]]
    notes: list[str]

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table, strict=True)]
        rows = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, [max(w, 9) for w in widths[1:]])])
            for name, *cells in self.table
        ]
        indent = max(len(label) for label, _ in self.facts) + 3
        facts = [f"{label + ':':<{indent}}{value}" for label, value in self.facts]
        width = max(map(len, [self.title, *rows, *facts]))
        rule = "=" * width
        return "\n".join([self.title, rule, *facts, rule, rows[0], "-" * width, *rows[1:], rule, *self.notes])

    def as_html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            name, *rest = map(html.escape, cells)
            return f"<tr><th>{name}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

        facts = "".join(row(list(fact), "td") for fact in self.facts)
        body = row(self.table[0], "th") + "".join(row(cells, "td") for cells in self.table[1:])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><caption>{html.escape(self.title)}</caption>{facts}</table><table>{body}</table>{notes}"
        )

    def as_latex(self) -> str:
        def escape(text: str) -> str:
            return "".join(_LATEX.get(character, character) for character in text)

        def tabular(columns: str, rows: list[list[str]]) -> str:
            lines = [" & ".join(map(escape, cells)) + r" \\" for cells in rows]
            return "\n".join(
                [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
            )

        facts = tabular("ll", [list(fact) for fact in self.facts])
        table = tabular("l" + "r" * (len(self.table[0]) - 1), self.table)
        return "\n\n".join([escape(self.title), facts, table, *map(escape, self.notes)])

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([[self.title], *self.facts])
        for name, *cells in self.table:
            # A spreadsheet would run a name that starts like a formula.
            writer.writerow(["'" + name if name.lstrip().startswith(tuple("=+-@")) else name, *cells])
        writer.writerows([note] for note in self.notes)
        return text.getvalue()

    __str__ = __repr__ = as_text
    _repr_html_ = as_html
