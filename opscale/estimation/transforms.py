"""The functions that a formula may call, and the evaluation of its checked expressions.

Formulaic expands the terms and codes the categories. The expressions are evaluated here, since
it loses the state of a transform that is repeated in a term or that takes a quoted column.
"""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from opscale.errors import InputError

LOGS = ("log", "log2", "log10", "log1p")
EXTREMES = ("minimum", "maximum")
ARITHMETIC = (*LOGS, "exp", "sqrt", "abs", *EXTREMES)
_BOUNDS = ("lower_bound", "upper_bound")
# The transforms that learn from the data, with the options that may follow their column.
STATEFUL: dict[str, tuple[str, ...]] = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": ("df", "knots", *_BOUNDS, "constraints", "cyclic", "extrapolation"),
}
FUNCTIONS = (*ARITHMETIC, "I", "C", *STATEFUL)
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def spelled(code: str, aliases: Mapping[str, str]) -> str:
    """Code with each alias as its column's name in backticks."""
    return re.sub(r"\w+", lambda m: f"`{aliases[m[0]]}`" if m[0] in aliases else m[0], code)


@dataclass(frozen=True)
class Evaluator:
    """Evaluates expressions on a table. Transforms learn into ``state`` unless it is ``fitted``."""

    data: pd.DataFrame
    aliases: Mapping[str, str]
    state: dict[str, Any]
    fitted: bool

    def __call__(self, node: ast.expr) -> Any:
        """The value of an expression that the grammar has accepted."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self.data[self.aliases.get(name, name)]
            case ast.List(items) | ast.Tuple(items):
                return [self(item) for item in items]
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self(operand))
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](self(left), self(right))
            case ast.Compare(left, ops, others):
                sides = [self(side) for side in (left, *others)]
                each = [OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops)]
                return reduce(operator.and_, each)
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _call(self, node: ast.Call) -> Any:
        from formulaic.transforms import TRANSFORMS

        name, args = ast.unparse(node.func).removeprefix("np."), [self(a) for a in node.args]
        if name in ARITHMETIC:
            return reduce(getattr(np, name), args) if name in EXTREMES else getattr(np, name)(*args)
        options = {str(keyword.arg): self(keyword.value) for keyword in node.keywords}
        if name in STATEFUL:
            options["_state"] = self._state_of(spelled(ast.unparse(node), self.aliases))
        transform: Any = TRANSFORMS[name]
        return transform(*args, **options)

    def _state_of(self, call: str) -> dict[str, Any]:
        if call in self.state or not self.fitted:
            return self.state.setdefault(call, {})
        # The first file format keeps formulaic's own names: underscores, and sometimes a suffix.
        parts = call.split("`")
        parts[::2] = map(re.escape, parts[::2])
        parts[1::2] = ("_?" + re.sub(r"\W", "_", name) + "(_[a-z]{10})?" for name in parts[1::2])
        for key in self.state:
            if re.fullmatch("".join(parts), key):
                return self.state[key]
        raise InputError(
            f"What {call} learnt from the fitted data is missing. Fit the model again."
        )
