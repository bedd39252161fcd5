"""What a formula may say. It is checked before it is evaluated, so it cannot run code."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from opscale.errors import InputError, did_you_mean

LOGS = ("log", "log2", "log10", "log1p")
ARITHMETIC = (*LOGS, "exp", "sqrt", "abs", "minimum", "maximum")
FUNCTIONS = (*ARITHMETIC, "I", "C", "center", "scale", "poly", "bs", "cr")
_PLAIN = (ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)
_TOKENS = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


@dataclass(frozen=True)
class Parsed:
    """A checked formula.

    ``plain`` and ``forced`` map each factor that is a bare column, or ``C(column)``, to its
    column. ``computed`` columns enter some other expression, and ``logged`` ones a logarithm.
    """

    formula: Any
    columns: list[str] = field(default_factory=list)
    plain: dict[str, str] = field(default_factory=dict)
    forced: dict[str, str] = field(default_factory=dict)
    computed: set[str] = field(default_factory=set)
    logged: set[str] = field(default_factory=set)


def quote(column: str) -> str:
    """A column's name as a formula must spell it, whatever characters it has."""
    if "`" in column:
        raise InputError(f"A formula cannot name the column {column!r}. Rename it without '`'.")
    return column if column.isidentifier() else f"`{column}`"


def parse(text: str) -> Parsed:
    """Parse the right-hand side of a formula, and refuse anything outside the grammar."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f'A formula is text such as "log(assets) + event_type", not {text!r}.')
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Parsed:
    from formulaic import Formula, SimpleFormula

    try:
        formula = Formula(text)
    except Exception as error:  # formulaic passes on whatever Python's own parser raises
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from error
    if not isinstance(formula, SimpleFormula) or not len(formula):
        raise InputError(
            f"The formula {text!r} must be a right-hand side alone, such as "
            '"log(assets) + event_type": no "~" or "|", and at least one term.'
        )
    parsed = Parsed(formula)
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            parsed.plain[factor.expr] = factor.expr
            parsed.columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            _add_expression(parsed, factor.expr)
    parsed.columns[:] = dict.fromkeys(parsed.columns)
    return parsed


def _add_expression(parsed: Parsed, expression: str) -> None:
    from formulaic.utils.code import sanitize_variable_names

    # Formulaic's own reading of backticks, so that the text checked is the text evaluated.
    aliases: dict[str, str] = {}
    try:
        tree = ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval")
    except SyntaxError as error:
        raise InputError(f"Cannot read {expression!r} in the formula: {error.msg}.") from error
    found = [(aliases.get(name, name), logged) for name, logged in _names(tree, expression, False)]
    parsed.columns.extend(name for name, _ in found)
    parsed.logged.update(name for name, logged in found if logged)
    if len(found) == 1 and re.fullmatch(r"C\(\s*(`[^`]+`|\w+)\s*\)", expression):
        parsed.forced[expression] = found[0][0]
    else:
        parsed.computed.update(name for name, _ in found)


def _names(node: ast.AST, expression: str, logged: bool) -> Iterator[tuple[str, bool]]:
    """The columns under a node, each with whether it is inside a logarithm."""
    if isinstance(node, ast.Name):
        yield node.id, logged
        return
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if name not in FUNCTIONS and name not in [f"np.{short}" for short in ARITHMETIC]:
            raise InputError(
                f"A formula cannot call {name!r}.{did_you_mean(name, FUNCTIONS)} It may use "
                f"{', '.join(FUNCTIONS)}. Compute anything else as a column first, and set "
                "reference levels with reference=."
            )
        if name == "C" and (len(node.args) != 1 or node.keywords):
            raise InputError(
                f"In {expression!r}, C takes one column. Set its reference level with "
                'reference={"column": "level"}.'
            )
        logged = logged or name.removeprefix("np.") in LOGS
        children = [*node.args, *(keyword.value for keyword in node.keywords)]
    elif isinstance(node, (*_PLAIN, *_TOKENS, ast.Constant)) and not _is_bomb(node):
        children = list(ast.iter_child_nodes(node))  # type: ignore[arg-type]
    else:
        raise InputError(
            f"{expression!r} is not allowed in a formula, which may hold columns, numbers, "
            f"arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}."
        )
    for child in children:
        yield from _names(child, expression, logged)


def _is_bomb(node: ast.AST) -> bool:
    """Whether constant arithmetic, such as ``9**9**9`` or ``"x" * 999``, could exhaust memory."""
    if not isinstance(node, ast.BinOp):
        return False
    if any(
        isinstance(side, ast.List | ast.Tuple)
        or (isinstance(side, ast.Constant) and isinstance(side.value, str | bytes))
        for side in (node.left, node.right)
    ):
        return True
    if isinstance(node.op, ast.Pow) and not any(isinstance(n, ast.Name) for n in ast.walk(node)):
        small = isinstance(node.right, ast.Constant) and node.right.value in range(309)
        return not (small and isinstance(node.left, ast.Constant))
    return isinstance(node.op, ast.LShift)
