"""What a posting's labels and sign say: a loss, a recovery, a reversal or no loss at all."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from opscale._typing import Array
from opscale.data.basel import CATEGORIES
from opscale.data.checks import rows_of, source_of
from opscale.data.parsing.column_names import words_of
from opscale.data.parsing.raw import tidy
from opscale.errors import DataWarning, listing, warn

_POSTING_TYPE = re.compile(
    r"(posting|entry|transaction|booking|movement|impact|effect|amount|record|line|journal)?"
    r"(type|kind|category|class)|(posting|entry|transaction|movement|impact|effect)(code)?"
)
_ANY_TYPE = re.compile(r"typ|kind|categ|class|nature|tipo|art$|soort")
# The cost of a recovery, and what cannot be recovered, are part of the loss.
_RECOVERY = re.compile(
    r"^(?!.*(\b(un|ir|non|not|no) ?recover|recovery (cost|fee|expense)|costs? of recover))"
    r".*(recover|reimburs|indemnit)|^(rec|recov|rcv|rcvy)$"
    r"|^insurance( (payment|payout|claim|proceeds|refund|receipt|settlement))?$"
)
_REVERSAL = re.compile(r"revers|releas|cancel|storno|write.?back|^rev$")
_OF_THE_LOSS = re.compile(r"loss|provision|adjust|correct|write|charge|cost|expense|reserve")
_PAID = re.compile(
    r"pay|paid|fine|penalt|legal|settle|fee|compensat|restitut|accru|initial|increase|top up|debit"
)
_NO_LOSS = {
    "Near misses": ("type|status|kind|categ|class", re.compile(r"near.?miss")),
    "Gains": ("type|status|kind|categ|class", re.compile(r"^(operational |op )?(risk )?gains?\b")),
    "Withdrawn records": ("status|state$", re.compile(r"^(cancel|reject|void|delet|duplicat)")),
}
_RECOVERY_FLAG = re.compile(r"(is)?recovery(flag|ind|indicator)?")
_CREDIT_FLAG = re.compile(r"(is)?credit(risk)?(related|boundary)(event)?(flag)?|boundary\w*")
_SIDE = re.compile(r"(d|dr|debit)\W*(or)?\W*(c|cr|credit)\W*(flag|ind|indicator)?", re.I)
_YES = frozenset({"y", "yes", "true", "1", "x"})
_NO = frozenset({"n", "no", "false", "0"})
_IS_YES = re.compile("^yes$")


def label_key(cell: object) -> str:
    """A label without its case and separators, and with one spelling of yes and no."""
    text = tidy(cell).casefold()
    return "yes" if text in _YES else "no" if text in _NO else re.sub(r"[ _-]+", " ", text)


def is_flag(column: pd.Series) -> bool:
    """Whether a column holds only yes and no."""
    return {label_key(cell) for cell in column.dropna().unique()} <= {"yes", "no"}


def _is_labels(table: pd.DataFrame, name: str) -> bool:
    """Whether a column of the file's own holds a few labels, judged by its first rows."""
    own = name not in ("bank", "currency", *CATEGORIES)
    return own and table[name].dtype.kind in "Ob" and table[name].iloc[:200].nunique() < 40


def _matches(column: pd.Series, pattern: re.Pattern[str]) -> Array:
    """The rows whose label has the pattern. A sentence is no label."""
    codes, distinct = pd.factorize(column)
    keys = map(label_key, distinct)
    return np.array([*(len(k) < 40 and bool(pattern.search(k)) for k in keys), False])[codes]


def not_losses(table: pd.DataFrame) -> list[tuple[str, str, Array]]:
    """The rows marked as near misses, gains or withdrawn: what they are, the column, the mask."""
    found = []
    for name in table:
        if re.search(r"near.?miss", tidy(name).casefold()):
            found.append(("Near misses", name, _matches(table[name], _IS_YES)))
            continue
        for what, (header, label) in _NO_LOSS.items():
            if re.search(header, words_of(name)) and _is_labels(table, name):
                found.append((what, name, _matches(table[name], label)))
    return found


def warn_of_not_losses(table: pd.DataFrame) -> None:
    """Name the rows that count as losses although their label says that they are none."""
    for what, name, marked in not_losses(table):
        if (mask := marked & (table["amount"].abs() > 0).to_numpy()).any():
            label = tidy(table[name][mask].iloc[0])
            warn(
                DataWarning(
                    f"{what} have an amount, and are counted, in "
                    f"{rows_of(table, mask, table['amount'])}. Leave them out with "
                    f'exclude={{"{name}": "{label}"}} (--exclude "{name}={label}").'
                )
            )


def credit_notes(table: pd.DataFrame) -> list[str]:
    """A note for each flag that marks losses on the boundary with credit risk."""
    notes = []
    for name in (name for name in table if _CREDIT_FLAG.fullmatch(words_of(name))):
        if (mask := _matches(table[name], _IS_YES)).any():
            label = tidy(table[name][mask].iloc[0])
            notes.append(
                f"{mask.sum():,} rows are marked in {name!r} and are kept. If they count toward "
                f'credit risk, leave them out: exclude={{"{name}": "{label}"}} (--exclude).'
            )
    return notes


def posting_type(table: pd.DataFrame, codes: Array, events: list[str]) -> str | None:
    """The column that says what each posting is. ``codes`` number the events."""
    labelled = [name for name in table if name not in events and _is_labels(table, name)]
    labelled = [name for name in labelled if "status" not in words_of(name)]
    named = [name for name in labelled if _POSTING_TYPE.fullmatch(words_of(name))]
    for name in dict.fromkeys([*named, *labelled]):
        marks = _matches(table[name], _RECOVERY) | _matches(table[name], _REVERSAL)
        # A label that is on all of an event's postings describes the event.
        if marks.any() and (name in named or np.isin(codes[~marks], codes[marks]).any()):
            return name
    typed = [name for name in labelled if _ANY_TYPE.search(words_of(name))]
    return next(iter([name for name in typed if _varies(table[name], codes).any()] + named), None)


def _varies(column: pd.Series, codes: Array) -> Array:
    """The postings of the events that have several values in a column."""
    return pd.Series(pd.factorize(column)[0]).groupby(codes).transform("nunique").to_numpy() > 1


def flagged_recoveries(table: pd.DataFrame, codes: Array) -> tuple[Array, list[str]]:
    """The postings that a yes-or-no column marks as recoveries, and that column."""
    for name in (name for name in table if _RECOVERY_FLAG.fullmatch(words_of(name))):
        mask = _matches(table[name], _IS_YES) & is_flag(table[name])
        # A flag on all of an event's postings only says that something was recovered.
        if 2 * np.isin(codes[mask], codes[~mask]).sum() > mask.sum():
            return mask, [name]
    return np.zeros(len(table), bool), []


def signed(
    table: pd.DataFrame, codes: Array, kind: str | None, recovered: Array, explained: Array
) -> tuple[Array, Array]:
    """Each posting's part in the gross loss and in the recoveries, whatever the sign convention.

    ``recovered`` marks the recoveries that no label in the column ``kind`` gives away, and
    ``explained`` the postings whose label and sign need no warning.
    """
    amount = np.nan_to_num(table["amount"].to_numpy())
    labels = table[kind] if kind else pd.Series("", table.index)
    side = next((name for name in table if _SIDE.fullmatch(name.replace("_", " "))), None)
    if side is not None and not (amount < 0).any():
        amount = np.where(_matches(table[side], re.compile("^c")), -amount, amount)
    reversal = _matches(labels, _REVERSAL)
    recovered = recovered | _matches(labels, _RECOVERY)
    amount = amount * _sign_of_losses(table, codes, np.where(recovered | reversal, 0, amount))
    kinds = 2 * (pd.factorize(labels)[0] + 1) + recovered
    sign = np.sign(np.bincount(kinds, amount))[kinds]
    recovery = np.where(reversal, -np.abs(amount), amount * np.where(sign, sign, -1))
    # A reversal that mirrors a recovery of its event undoes that recovery.
    mirrored = pd.MultiIndex.from_arrays([codes, amount]).isin(
        list(zip(codes[recovered], -amount[recovered], strict=True))
    )
    recovered = recovered | (reversal & (amount > 0) & mirrored)
    reversal &= ~recovered
    if reversal.any() and (amount[reversal] >= 0).all() and (amount[reversal] > 0).any():
        amount = np.where(reversal, -amount, amount)
        warn(
            DataWarning(
                f"Reversals have no minus sign in {rows_of(table, reversal, table['amount'])}. "
                "They were subtracted. If they add to the loss, give them another label."
            )
        )
    unknown = ~(explained | recovered | reversal | _matches(labels, _OF_THE_LOSS))
    _warn_of_unknown(table, codes, kind, amount * unknown)
    return np.where(recovered, 0.0, amount), np.where(recovered, recovery, 0.0)


def _sign_of_losses(table: pd.DataFrame, codes: Array, amount: Array) -> int:
    """Minus one for a ledger that has the signs of a profit and loss account."""
    totals = np.bincount(codes, amount)
    if (totals < 0).sum() <= max(4 * (totals > 0).sum(), 1):
        return 1
    warn(
        DataWarning(
            f"In {source_of(table, 'the ledger')}, {(totals < 0).sum():,} of {len(totals):,} "
            "events are negative, so a minus sign was taken to mean a loss, and every sign was "
            "changed."
        )
    )
    return -1


def _warn_of_unknown(table: pd.DataFrame, codes: Array, kind: str | None, amount: Array) -> None:
    """``amount`` is zero but for the postings whose label is not known."""
    remedy = f'If some are recoveries, name them: recoveries={{"{kind or "Type"}": "..."}}'
    if (amount < 0).any():
        warn(
            DataWarning(
                f"Negative postings were taken as reversals, which lower the gross loss, in "
                f"{rows_of(table, amount < 0, table[kind] if kind else amount)}. {remedy} "
                "(--recovery)."
            )
        )
    if kind is None:
        return
    # A label that is some event's only one is that of a loss.
    labels = table[kind]
    added = (amount > 0) & ~labels.isin(labels[~_varies(labels, codes)]).to_numpy()
    added &= labels.notna().to_numpy() & ~_matches(labels, _PAID)
    if added.any():
        warn(
            DataWarning(
                f"Postings labelled {listing(labels[added].unique())} were added to the loss, in "
                f"{rows_of(table, added)}. {remedy} (--recovery)."
            )
        )
