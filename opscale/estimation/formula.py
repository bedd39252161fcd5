"""The grammar of formulas. One is checked before it is evaluated, so it cannot run code."""

from __future__ import annotations

import ast
import keyword
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from opscale.errors import InputError, did_you_mean
from opscale.estimation.transforms import (
    ARITHMETIC,
    EXTREMES,
    FUNCTIONS,
    LOGS,
    OPERATORS,
    STATEFUL,
    spelled,
)

_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Constant, ast.expr_context)
_STRING = r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')"""
_TOKEN = re.compile(
    rf"`(?P<quoted>[^`]+)`|Q\(\s*(?P<q>{_STRING})\s*\)|{_STRING}"
    r"|(?P<word>(?:[\w.]|[^\x00-\x7f\s])+)(?P<call>\()?|[(){}~]"
)
# Python's words that are values or operators. The others, such as yield, are taken as columns.
_SYNTAX = {"True", "False", "None", "and", "or", "not", "in", "is", "if", "else", "for", "lambda"}


@dataclass(frozen=True)
class Parsed:
    """A checked formula.

    ``plain`` and ``forced`` map each factor that is a bare column, or ``C(column)``, to its
    column. ``computed`` columns enter some other expression, and ``logged`` ones a logarithm.
    ``expressions`` holds the syntax tree of every factor that is not a bare column, in which
    ``aliases`` stand for quoted columns.
    """

    formula: Any
    aliases: dict[str, str]
    expressions: dict[str, ast.expr]
    columns: list[str] = field(default_factory=list)
    plain: dict[str, str] = field(default_factory=dict)
    forced: dict[str, str] = field(default_factory=dict)
    computed: set[str] = field(default_factory=set)
    logged: set[str] = field(default_factory=set)


def quote(column: str) -> str:
    """A column's name as a formula must spell it, whatever characters it has."""
    if "`" in column:
        raise InputError(f"A formula cannot name the column {column!r}. Rename it without '`'.")
    # Python reads a name such as Nº as its compatibility form, No.
    stable = unicodedata.normalize("NFKC", column) == column
    plain = column.isidentifier() and stable and not keyword.iskeyword(column)
    return column if plain else f"`{column}`"


def sides(text: str) -> tuple[str, str]:
    """The text before a formula's ``~``, which is empty if it has none, and the text after it."""
    depth = 0
    for token in _TOKEN.finditer(text):
        if token[0] == "~" and not depth:
            return text[: token.start()].strip(), text[token.end() :].strip()
        depth += bool(token["call"] or token[0] in "({") - (token[0] in ")}")
    return "", text


def without_response(text: str) -> str:
    """A loss model's formula without ``log(amount) ~``, which is implied."""
    if not isinstance(text, str):
        return text
    left, right = sides(text)
    response = r"""(np\.)?log\((amount|`amount`|Q\(["']amount["']\))\)"""
    return right if re.fullmatch(response, re.sub(r"\s", "", left)) else text


def parse(text: str) -> Parsed:
    """Parse the right-hand side of a formula, and refuse anything outside the grammar."""
    if not isinstance(text, str) or not text.strip():
        raise InputError(f'A formula is text such as "log(assets) + event_type", not {text!r}.')
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Parsed:
    from formulaic import Formula, SimpleFormula
    from formulaic.parser.types import Factor, Term

    left, right = sides(text)
    if left:
        raise InputError(
            f"The formula {text!r} has the left-hand side {left!r}, but the model fixes what is "
            f'explained. Give the right-hand side alone: "{right}". Only the main formula of a '
            'loss model may begin with "log(amount) ~"; if your amounts are in another column, '
            'read it as columns={"amount": ...}.'
        )
    aliases: dict[str, str] = {}
    try:
        formula = Formula(_with_aliases(text, aliases))
    except InputError:
        raise
    except Exception as error:  # formulaic passes on whatever Python's own parser raises
        reason = (
            spelled(str(error).splitlines()[0], aliases) if str(error) else type(error).__name__
        )
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from error
    if not isinstance(formula, SimpleFormula) or not len(formula):
        raise InputError(
            f"The formula {text!r} must be a right-hand side alone, such as "
            '"log(assets) + event_type": no "~" or "|", and at least one term.'
        )
    expressions = {}

    def restored(factor: Any) -> Any:
        if factor.eval_method.value == "lookup":
            return Factor(aliases.get(factor.expr, factor.expr), eval_method="lookup")
        if factor.eval_method.value != "python":
            return factor
        name = spelled(factor.expr, aliases)
        expressions[name] = ast.parse(factor.expr, mode="eval").body
        return Factor(name, eval_method="python")

    terms = [Term(map(restored, term.factors)) for term in formula]
    parsed = Parsed(SimpleFormula(terms), aliases, expressions)
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            parsed.plain[factor.expr] = factor.expr
            parsed.columns.append(factor.expr)
        elif factor.eval_method.value == "python":
            _add_expression(parsed, factor.expr)
    parsed.columns[:] = dict.fromkeys(parsed.columns)
    return parsed


def _with_aliases(text: str, aliases: dict[str, str]) -> str:
    """A formula with a plain name, noted in ``aliases``, for each column that needs quoting."""
    by_column: dict[str, str] = {}
    prefix, in_code = "_column", [False]
    while prefix in text:
        prefix += "_"

    def replaced(token: re.Match[str]) -> str:
        if token["call"] or token[0] in "({":
            in_code.append(in_code[-1] or token[0] != "(")
        elif token[0] in ")}" and len(in_code) > 1:
            in_code.pop()
        name = ast.literal_eval(token["q"]) if token["q"] else token["quoted"]
        word = "" if token["call"] else token["word"] or ""
        unusual = not word.isascii() or (keyword.iskeyword(word) and word not in _SYNTAX)
        if unusual and "." not in word and quote(word) != word:
            name = word
        if not name:
            return token[0]
        if quote(name) == name and not in_code[-1]:
            return f" {name} "  # the same term as without its quotes
        alias = by_column.setdefault(name, f"{prefix}{len(by_column)}")
        aliases[alias] = name
        return f" {alias} "

    return _TOKEN.sub(replaced, text)


def _add_expression(parsed: Parsed, expression: str) -> None:
    tree = parsed.expressions[expression]
    names = _names(tree, expression, False)
    found = [(parsed.aliases.get(name, name), logged) for name, logged in names]
    parsed.columns.extend(name for name, _ in found)
    parsed.logged.update(name for name, logged in found if logged)
    match tree:
        case ast.Call(ast.Name("C"), [ast.Name()]):
            parsed.forced[expression] = found[0][0]
        case _:
            parsed.computed.update(name for name, _ in found)


def _names(node: ast.AST, expression: str, logged: bool) -> Iterator[tuple[str, bool]]:
    """The columns under a node, each with whether it is inside a logarithm."""
    if isinstance(node, ast.Name):
        yield node.id, logged
        return
    if isinstance(node, ast.Call):
        logged = _checked_call(node, expression) in LOGS or logged
        children = [*node.args, *(option.value for option in node.keywords)]
    elif isinstance(node, (*_PLAIN, *OPERATORS)) and not _is_bomb(node):
        children = list(ast.iter_child_nodes(node))  # type: ignore[arg-type]
    else:
        raise InputError(
            f"{expression!r} is not allowed in a formula, which may hold columns, numbers, "
            f"arithmetic, comparisons and the functions {', '.join(FUNCTIONS)}."
        )
    for child in children:
        yield from _names(child, expression, logged)


def _checked_call(node: ast.Call, expression: str) -> str:
    """The name of the function called, which must be known and have the arguments it takes."""
    name = ast.unparse(node.func)
    if name.removeprefix("np.") in ARITHMETIC:
        name = name.removeprefix("np.")
    if name == "Q":
        raise InputError(f'In {expression!r}, Q takes one name in quotes, as in Q("Total assets").')
    if name not in FUNCTIONS:
        raise InputError(
            f"A formula cannot call {name!r}.{did_you_mean(name, FUNCTIONS)} It may use "
            f"{', '.join(FUNCTIONS)}. Compute anything else as a column first, and set "
            "reference levels with reference=."
        )
    count, options = len(node.args), STATEFUL.get(name, ())
    if name in EXTREMES:
        valid, takes = count >= 2 and not node.keywords, "two or more values, without names"
    elif options:
        given = [*options[: max(count - 1, 0)], *(option.arg for option in node.keywords)]
        values = [*node.args[1:], *(option.value for option in node.keywords)]
        valid = 1 <= count <= 1 + len(options) and len(given) == len(set(given) & set(options))
        valid = valid and not any(any(_names(value, expression, False)) for value in values)
        takes = f"one column, and then constants for any of {', '.join(options)}"
    else:
        valid, takes = count == 1 and not node.keywords, "one argument"
        if name == "C":
            takes = 'one column. Set its reference level with reference={"column": "level"}'
    if not valid:
        raise InputError(f"In {expression!r}, {name} takes {takes}.")
    return name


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
    return False
