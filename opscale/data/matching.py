"""The losses' bank names matched to the bank table's, for review."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from opscale.data.bank_names import pair_names, suggestions
from opscale.data.banks import distinct_banks, rename_banks, share_a_year
from opscale.data.checks import require_columns, require_table, source_of
from opscale.data.lookups import Lookup, read_lookup, refuse_repeats
from opscale.data.parsing.raw import tidy
from opscale.errors import InputError, did_you_mean


@dataclass(frozen=True, eq=False, repr=False)
class BankMatch:
    """The result of `match_banks`.

    Attributes
    ----------
    losses : pandas.DataFrame
        Every loss, with ``bank`` spelled as in the bank table where it has a match. If any name
        changed, ``original_bank`` has the old ones.
    names : pandas.DataFrame
        A row for each name in the losses: ``name``, its ``bank``, the kind of ``match``
        (``"exact"``, ``"reduced"``, ``"alias"`` or ``"none"``), its number of ``losses``, and a
        ``suggestion`` if it has no match but a near one.
    """

    losses: pd.DataFrame
    names: pd.DataFrame

    @property
    def unmatched(self) -> pd.DataFrame:
        """The rows of `names` that have no match."""
        return self.names[self.names["match"] == "none"]

    def __repr__(self) -> str:
        matched = self.names[self.names["match"] != "none"]
        lines = [
            f"{len(matched):,} of {len(self.names):,} bank names are in the bank table, with "
            f"{matched['losses'].sum():,} of {len(self.losses):,} losses."
        ]
        review = self.names[self.names["match"] != "exact"]
        if len(review):
            ordered = review.sort_values(["match", "suggestion"], key=_review_order, kind="stable")
            lines.append(ordered.fillna("").to_string(index=False, max_rows=200))
        return "\n".join(lines)


def _review_order(column: pd.Series) -> pd.Series:
    return column == "none" if column.name == "match" else column.isna()


def match_banks(
    losses: pd.DataFrame, banks: pd.DataFrame, *, aliases: Lookup | None = None
) -> BankMatch:
    """Match the losses' bank names to the bank table, as in Simitzis (2012, section 4.2).

    Names match if they are equal without case, accents, punctuation, words in brackets and
    legal suffixes such as Inc., N.A. and Group. A name that is only near is never applied: it
    is offered as a suggestion, which ``aliases`` can accept.

    Parameters
    ----------
    losses, banks : pandas.DataFrame
        Each with a ``bank`` column.
    aliases : mapping, pandas.DataFrame or path, optional
        The bank table's name for a name in the losses: ``{"US Bank": "U.S. Bancorp"}``, or a
        table with ``name`` and ``bank``.

    Returns
    -------
    BankMatch

    Raises
    ------
    InputError
        If a name reduces to several banks, or an alias is for no bank in the table.

    Examples
    --------
    >>> import pandas as pd
    >>> import opscale as ops
    >>> losses = pd.DataFrame({"bank": ["ALDER BANK, N.A.", "Birch"]})
    >>> banks = pd.DataFrame({"bank": ["Alder Bank", "Birch Financial"]})
    >>> match = ops.data.match_banks(losses, banks, aliases={"Birch": "Birch Financial"})
    >>> match.losses["bank"].tolist()
    ['Alder Bank', 'Birch Financial']
    """
    for table, what in ((losses, "the loss table"), (banks, "the bank table")):
        require_columns(require_table(table, what), ["bank"], what)
    (codes, names), (_, known) = distinct_banks(losses), distinct_banks(banks)
    chosen = {} if aliases is None else _aliases(aliases, names, known, banks)
    overlap = partial(share_a_year, banks)
    paired = pair_names([name for name in names if name not in chosen], known, overlap) | chosen
    near = suggestions([name for name in names if name not in paired], known)
    kinds = {name: "exact" if name == bank else "reduced" for name, bank in paired.items()}
    kinds |= dict.fromkeys(chosen, "alias")
    review = pd.DataFrame(
        {
            "name": names,
            "bank": [paired.get(name) for name in names],
            "match": [kinds.get(name, "none") for name in names],
            "losses": np.bincount(codes, minlength=len(names)),
            "suggestion": [near.get(name) for name in names],
        }
    )
    renamed = np.array([paired.get(name, name) for name in names], object)[codes]
    return BankMatch(rename_banks(losses, renamed), review)


def _aliases(
    aliases: Lookup, names: list[str], known: list[str], banks: pd.DataFrame
) -> dict[str, str]:
    table = refuse_repeats(read_lookup(aliases, "aliases", ["name", "bank"]), ["name"], "aliases")
    given = dict(zip(table["name"], table["bank"], strict=True))
    targets = pair_names(sorted(set(given.values())), known)
    chosen: dict[str, str] = {}
    # A list of aliases serves many files, so it may hold names that this one lacks.
    for name in names:
        bank = given.get(tidy(name))
        if bank is not None and bank not in targets:
            raise InputError(
                f"The alias of {name!r} is {bank!r}, which is not in "
                f"{source_of(banks, 'the bank table')}.{did_you_mean(bank, known)} Correct it in "
                "aliases= (--aliases)."
            )
        chosen |= {} if bank is None else {name: targets[bank]}
    return chosen
