"""Formats a report's tables as LaTeX. They need no package, and use the rules of `booktabs` where that is loaded."""

import re

from orchestrator.report.text import Table

_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    # LaTeX would interpret these after a row's end or another sign.
    **{sign: f"{{{sign}}}" for sign in "[]*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "–": "--",
    "…": r"\dots{}",
    "−": "$-$",
    "·": r"$\cdot$",
    "×": r"$\times$",
    "∞": r"$\infty$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi "
_GREEK += "- pi rho - sigma tau upsilon phi chi psi omega"
_SIGNS |= {chr(code): f"$\\{name}$" for code, name in enumerate(_GREEK.split(), ord("α")) if name != "-"}


def escaped(text: str) -> str:
    """Return any text as LaTeX that prints it literally."""
    apart = re.sub(r"-(?=-)", "-\0", re.sub(r"[\s\x00-\x1f\x7f]+", " ", text))
    return apart.translate(str.maketrans(_SIGNS | {"\0": "{}"}))


def latex(table: Table) -> str:
    def line(row: list[str]) -> str:
        numbers = (re.sub(r"(?<![\w-])-(?=\d)", "−", text) for text in row[table.text_columns :])
        return " & ".join(map(escaped, [*row[: table.text_columns], *numbers])) + r" \\"

    columns = "l" * table.text_columns + "r" * (len(table.header) - table.text_columns)
    lines = [
        "".join(rf"\providecommand{{\{rule}rule}}{{\hline}}" for rule in ("top", "mid", "bottom")) + "%",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        line(table.header),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
