"""Bank names reduced to what identifies them, after Simitzis (2012, section 4.2)."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

from opscale.errors import InputError, listing

# "Bank", "Bancorp" and "Financial" stay: they tell Citizens Bank from Citizens Financial.
_LEGAL = re.compile(
    r"( (inc|incorporated|corp|corporation|co|company|companies|cos|and|ltd|limited|plc|llc|llp|lp"
    r"|na|national association|fsb|ag|gmbh|kgaa|se|sa|sas|spa|nv|bv|ab|publ|asa|as|oyj|abp|pty|bhd"
    r"|berhad|kk|pjsc|ojsc|jsc|group|holding|holdings|the))+$"
)
_GENERIC = re.compile(
    r"\b(the|of|and|bank|banks|banco|banca|banque|banking|bancorp|bancorporation|bancshares"
    r"|financial|services|national|savings|trust)\b"
)
_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^\[\]]*)\]")
_NEAR = 85  # of 100


def _words(name: str) -> str:
    text = unicodedata.normalize("NFKD", name).casefold().replace("&", " and ")
    text = re.sub("[\u0300-\u036f'\u2019]", "", text)
    text = "".join(" " if unicodedata.category(c)[0] in "PZC" else c for c in text)
    # S.p.A. and U. S. are one word each.
    return re.sub(r"(?<=\b[a-z]) (?=[a-z]\b)", "", " ".join(text.split()))


def _joined(words: str) -> str:
    return re.sub(r"(?<!\d) | (?!\d)", "", words)


@lru_cache(maxsize=2**16)
def without_punctuation(name: str) -> str:
    """A name without case, accents, punctuation and spaces."""
    return name if name.isdecimal() else _joined(_words(name)) or name


def _core(name: str) -> str:
    whole = _words(name)
    core = _LEGAL.sub("", _words(_BRACKETS.sub(" ", name))).removeprefix("the ")
    # Nothing would be left to tell "Bank AB" from "Bank AG".
    return core if _GENERIC.sub("", core).strip() else whole


@lru_cache(maxsize=2**16)
def reduced(name: str) -> str:
    """A name without its legal suffixes and its words in brackets, too."""
    return _joined(_core(name)) or name


def _brackets(name: str) -> str:
    inside = " ".join(a or b for a, b in _BRACKETS.findall(name))
    return _LEGAL.sub("", f" {_words(inside)}").strip()


def grouped(names: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    """The names that share each key."""
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return dict(groups)


def pair_names(
    names: Sequence[str],
    known: Sequence[str],
    overlap: Callable[[list[str]], bool] = lambda _: True,
) -> dict[str, str]:
    """The known name for each name that has one, removing no more than is needed to find it.

    Every ambiguous name is refused at once. ``overlap`` tells whether some known names share a
    year, which shows them to be different banks.
    """
    exact = set(known)
    paired = {name: name for name in names if name in exact}
    ambiguous: dict[str, list[str]] = {}
    for key in (without_punctuation, reduced):
        left = [name for name in names if name not in paired and name not in ambiguous]
        groups = grouped(known, key) if left else {}
        for name in left:
            # Ocean Bank (Miami) is not Ocean Bank (Ohio).
            fits = [
                k
                for k in groups.get(key(name), [])
                if len({_brackets(name), _brackets(k)} - {""}) < 2
            ]
            if len(fits) > 1:
                ambiguous[name] = fits
            elif fits:
                paired[name] = fits[0]
    problems = [
        f"The bank {name!r} could be any of {listing(fits)}"
        + ("" if overlap(fits) else ", which share no year and may be one bank spelled differently")
        for name, fits in ambiguous.items()
    ]
    examples = [(name, fits[0]) for name, fits in ambiguous.items()]
    loose = [name for name, bank in paired.items() if name != bank]
    for bank, spellings in grouped(loose, paired.__getitem__).items():
        if len({_brackets(name) for name in spellings} - {""}) > 1:
            problems.append(
                f"{listing(spellings)} may be different banks, but all reduce to {bank!r}"
            )
            examples.append((spellings[0], bank))
    if problems:
        raise InputError(
            f"{'. '.join(problems)}. Spell each bank one way in both tables, or say which is "
            f'meant: match_banks(..., aliases={{"{examples[0][0]}": "{examples[0][1]}"}}) '
            "(--aliases)."
        )
    return paired


def suggestions(names: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """The nearest known name for each name that has a near one. Many are wrong."""
    from rapidfuzz import fuzz, process

    def distinctive(name: str) -> str:
        return " ".join(_GENERIC.sub("", _core(name)).split()) or _core(name)

    choices = {bank: distinctive(bank) for bank in known}
    found = {}
    for name in names:
        ours = distinctive(name)
        near = process.extract(
            ours, choices, scorer=fuzz.token_set_ratio, score_cutoff=_NEAR, limit=20
        )
        if near:
            found[name] = max(near, key=lambda hit: (hit[1], fuzz.ratio(name, hit[2])))[2]
    return found
