"""Summaries as text, HTML, LaTeX and CSV, in which the user's names stay text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from orthofe.arrays import Array
from orthofe.errors import OrthoError

_WIDTH = 78
# What the exponential of a coefficient is, by a word in the model's title.
_RATIOS = {
    "Multinomial": "relative risk",
    "Logit": "odds ratio",
    "CLogLog": "hazard ratio",
    "Poisson": "rate ratio",
    "Negative Binomial": "rate ratio",
    "Probit": None,
    "Tobit": None,
}
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
    }
)


def for_latex(text: str) -> str:
    """Escape a name, so that LaTeX prints it as text."""
    escaped = text.translate(_LATEX)
    # After a line break, LaTeX reads a bracket or a star as the break's option.
    return "{}" + escaped if escaped[:1] in ("[", "*") else escaped


def _for_csv(text: str) -> str:
    """Stop a spreadsheet from running a name as a formula."""
    try:
        float(text)
    except ValueError:
        return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return text


def _csv(rows: Sequence[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(_for_csv, row) for row in rows])
    return buffer.getvalue()


def number(value: float) -> str:
    """Format an estimate so that a very small or large one keeps its digits."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


class Legible(float):
    """A number that a format with too few decimals shows in powers of ten, and not as zero."""

    error = 0.0

    @classmethod
    def beside(cls, values: Any, errors: Any) -> pd.Series:
        """Wrap a Series of numbers. A zero stands where its error leaves the digits unknown."""
        numbers = [cls(value) for value in values]
        for one, error in zip(numbers, errors):
            one.error = error
        return pd.Series(numbers, values.index, dtype=object)

    def __format__(self, spec: str) -> str:
        plain = float(self)
        if not (spec.endswith("f") and plain) or re.search("[1-9a-z]", text := format(plain, spec)):
            return format(plain, spec)
        return text if re.search("[1-9]", format(self.error / 20, spec)) else f"{plain:.1e}"


class Table(SimpleTable):
    """Rows of text. The first is a header if ``header`` is set; ``aligns`` has l or r by column."""

    def __init__(
        self, rows: Sequence[Sequence[str]], aligns: str, title: str = "", header: bool = False
    ) -> None:
        super().__init__([list(row) for row in rows], title=title)
        self.rows, self.aligns, self.header = rows, aligns, header

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.rows, self.aligns, self.title, self.header)

    def widths(self) -> list[int]:
        """Return each column's widest entry."""
        return [max(map(len, column)) for column in zip(*self.rows)]

    def as_text(self, width: int = _WIDTH) -> str:
        widths = self.widths()
        spare, extra = divmod(max(width - sum(widths), 2 * len(widths) - 2), len(widths) - 1)
        gaps = [0, *(spare + (i < extra) for i in range(len(widths) - 1))]
        lines = [
            "".join(
                " " * gap + (cell.ljust(w) if side == "l" else cell.rjust(w))
                for cell, w, gap, side in zip(row, widths, gaps, self.aligns)
            )
            for row in self.rows
        ]
        width = len(lines[0])
        if self.header:
            lines.insert(1, "-" * width)
        title = [self.title.center(width).rstrip()] if self.title else []
        return "\n".join([*title, "=" * width, *(line.rstrip() for line in lines)])

    def as_html(self) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for i, row in enumerate(self.rows):
            tags = [
                "th" if (self.header and i == 0) or side == "l" else "td" for side in self.aligns
            ]
            lines.append(
                "<tr>"
                + "".join(f"<{t}>{html.escape(c)}</{t}>" for t, c in zip(tags, row))
                + "</tr>"
            )
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True) -> str:
        rows = [" & ".join(map(for_latex, row)) + r" \\" for row in self.rows]
        if self.header:
            rows.insert(1, r"\hline")
        lines = [
            rf"\begin{{tabular}}{{{self.aligns}}}",
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
        ]
        if self.title:
            lines.insert(0, rf"\textbf{{{for_latex(self.title)}}}\par")
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self) -> str:
        return _csv([[self.title], *self.rows] if self.title else self.rows)

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()


class Summary(summary.Summary):
    """Facts about a fit, a table of estimates, and notes."""

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        estimates: pd.DataFrame,
        notes: Sequence[str],
    ) -> None:
        super().__init__()
        half = (len(facts) + 1) // 2
        labelled = [(f"{label}:", value) for label, value in facts]
        top = [
            [*a, *b] for a, b in zip_longest(labelled[:half], labelled[half:], fillvalue=("", ""))
        ]
        body = [
            [str(name), *(_cell(column, value) for column, value in zip(estimates.columns, values))]
            for name, values in zip(estimates.index, estimates.to_numpy())
        ]
        header = ["", *map(str, estimates.columns)]
        self.tables = [
            Table(top, "lrlr", title),
            Table([header, *body], "l" + "r" * estimates.shape[1], header=True),
        ]
        self.extra_txt = "\n".join(notes) or None

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        width = max(_WIDTH, *(sum(t.widths()) + 2 * len(t.aligns) - 2 for t in self.tables))
        notes = [
            textwrap.fill(
                note, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
            )
            for note in self._notes
        ]
        return "\n".join([*(table.as_text(width) for table in self.tables), "=" * width, *notes])

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        return "\n\n".join(
            [*(t.as_latex_tabular() for t in self.tables), *map(for_latex, self._notes)]
        )

    def as_csv(self) -> str:
        return "".join(table.as_csv() for table in self.tables) + _csv([[n] for n in self._notes])


class FrameSummary(summary2.Summary):
    """The same summary with its tables as frames, as statsmodels' ``summary2`` has them."""

    def __init__(self, rendered: Summary, estimates: pd.DataFrame) -> None:
        super().__init__()
        self.add_title(rendered.tables[0].title)
        self.add_df(pd.DataFrame(rendered.tables[0].rows), index=False, header=False, align="l")
        self.add_df(estimates)
        self.extra_txt = (rendered.extra_txt or "").splitlines()

    def _rendered(self) -> Summary:
        """Return the tables and the text as they are now, with whatever was added to them."""
        rendered = Summary("", [], pd.DataFrame(), self.extra_txt)
        rendered.tables = [
            _frame_table(frame, settings, "" if position else self.title or "")
            for position, (frame, settings) in enumerate(zip(self.tables, self.settings))
        ]
        return rendered

    def as_text(self) -> str:
        return self._rendered().as_text()

    def as_html(self) -> str:
        return self._rendered().as_html()

    def as_latex(self, label: str = "") -> str:
        return self._rendered().as_latex() + (f"\n\\label{{{label}}}" if label else "")


def _frame_table(frame: pd.DataFrame, settings: dict[str, Any], title: str) -> Table:
    """Render one of ``summary2``'s frames under its settings."""

    def text(column: Any, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        own = settings["float_format"]
        return _cell(column, value) if own == "%.4f" else own % value

    rows = [list(map(text, frame.columns, row)) for row in frame.itertuples(index=False)]
    header, labels = [str(name) for name in frame.columns], [str(name) for name in frame.index]
    aligns = ("lr" * len(header))[: len(header)]
    if settings["index"]:
        rows = [[label, *row] for label, row in zip(labels, rows)]
        header, aligns = ["", *header], "l" + "r" * len(header)
    return Table([header, *rows] if settings["header"] else rows, aligns, title, settings["header"])


def _cell(column: Any, value: float) -> str:
    rounded = str(column) in ("z", "t") or str(column).startswith("P")
    return f"{value:.3f}" if rounded and not np.abs(value) > 1e6 else number(value)


def check_alpha(alpha: float) -> None:
    """Raise unless ``alpha`` is a significance level."""
    if not isinstance(alpha, float) or not 0 < alpha < 1:
        raise OrthoError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha!r}.")


def estimates_frame(
    names: Sequence[str], values: Array, errors: Array, alpha: float, df: float | Array | None
) -> pd.DataFrame:
    """Tabulate estimates with their tests and intervals; ``df`` selects Student's t."""
    check_alpha(alpha)
    law, letter = (stats.norm(), "z") if df is None else (stats.t(df), "t")
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, half = values / errors, law.isf(alpha / 2) * errors
    columns = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = [values, errors, ratio, 2 * law.sf(np.abs(ratio)), values - half, values + half]
    return pd.DataFrame(dict(zip(columns, table)), index=list(names))


def tidied(table: pd.DataFrame) -> pd.DataFrame:
    """Give an `estimates_frame` column names that depend on neither the test nor the level."""
    names = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    return table.set_axis(names, axis=1)


def ratio_heading(title: str) -> str:
    """Say what the exponential of a model's coefficient is."""
    heading = next((ratio for word, ratio in _RATIOS.items() if word in title), "exp(coef)")
    if heading is None:
        raise OrthoError(
            f"The exponential of a {title} coefficient is no odds or rate ratio, so eform does not "
            "apply. Use get_margeff."
        )
    return heading


def exponentiated(table: pd.DataFrame, heading: str) -> pd.DataFrame:
    """Turn an `estimates_frame` of logs into one of ratios."""
    table = table.rename(columns={"coef": heading})
    with np.errstate(over="ignore"):
        table.iloc[:, [0, 4, 5]] = np.exp(table.iloc[:, [0, 4, 5]])
    table["std err"] *= table[heading]
    return table
