"""Remedies in the reader's terms: a flag, a key of the study file, or an argument of `run_study`.

The library's messages name an option as ``name=value``, perhaps with ``(--flag)`` after it. Here
each is looked up in the study file's schema. A test rewords every warning in the source, and fails
on any name of Python's that is left.
"""

from __future__ import annotations

import dataclasses
import re
from typing import Literal

from opscale.study import config
from opscale.study.registry import METHODS, standard_name

Reader = Literal["flags", "file", "python"]

_SECTIONS: dict[str, type[config.Section]] = {
    "external": config.Losses,
    "internal": config.Losses,
    "preparation": config.Preparation,
    "banks": config.Banks,
    "validation": config.Validation,
    "capital": config.Capital,
    "uncertainty": config.Uncertainty,
    "forecast": config.Projection,
    "assessments": config.Assessed,
    "basel": config.Basel,
}
# The flags whose name is not their key's, and the value that a switch stands for.
_FLAGS = {
    "--threshold": ("external.threshold", None),
    "--unit": ("external.unit", None),
    "--sheet": ("external.sheet", None),
    "--internal-threshold": ("internal.threshold", None),
    "--internal-unit": ("internal.unit", None),
    "--internal-sheet": ("internal.sheet", None),
    "--banks-sheet": ("banks.sheet", None),
    "--window": ("capital.window", None),
    "--column": ("preparation.columns", None),
    "--recovery": ("preparation.recoveries", None),
    "--drop-unmatched": ("preparation.drop_unmatched", "True"),
    "--monthfirst": ("external.dayfirst", "False"),
    "--drop-non-positive": ("external.drop", '["non_positive"]'),
    "--drop-below-threshold": ("external.drop", '["below_threshold"]'),
}
_READING = ("external", "internal", "banks", "preparation")  # whose keys have flags of their own
_TABLES = ("target", "banks", "internal")
_ARGUMENTS = {
    "external.threshold": "threshold",
    "internal.threshold": "internal_threshold",
    "capital.window": "window",
}
# What stands in a study for a call, or for an option that has another name there.
_NAMES = {
    r"fit\.sensitivity\(\)": "the sensitivity table",
    r",? in \.by_bank,?": " in the leaderboard's plot",
    r"(?:ops|opscale)\.forecast": "the hierarchical method's forecast",
    r"match_banks \((opscale check --banks)\)": r"\1",
    r"restate \(--prices\)": "prices= (--prices)",
    r"interpolate_sizes\([^()]*\)": 'missing_sizes="interpolate"',
    r"convert_currency\([^()]*(sizes=\[[^()]*\])\)": r"\1",
    r", or with convert_currency": "",
    r"fit\(losses, banks\), or --banks": "--banks",
    r"In Python, FrequencyScaling\(threshold=\) confirms it\.": "",
    r"(?:use|from) FrequencyScaling": 'use frequency="scaled"',
    r'family=("zt_\w+")': r"frequency_family=\1",
    r"\bbootstrap\(\)": "The bootstrap",
    r"in \.cells\b": "in the table of capital by cell",
    r" Compare \.observed with \.matrix\.": " Try one common correlation.",
    r"check them with test_single_regime\(\)": "compare with a method that has none",
    r", or give mix=": "",
    r"Name the column of sizes in size=": "Add the banks' sizes to it",
    r"in matplotlib\.get_cachedir\(\)": "in Matplotlib's cache folder",
    r"if plot\(\) shows": "if a plot shows",
    r' Try body="empirical"\.': "",
    r" Set significance=1 to apply the fitted curve regardless\.": "",
    r"Set cap=, or raise": "Raise",
    r'with a list or sheet="\*" \(--sheet NAME': 'by naming each, or with sheet="*" (--sheet NAME',
}
_VALUE = r"""True or False|"[^"]*"|\{(?:[^{}]|\{[^{}]*\})*\}|\[[^\]]*\]|\([^()]*\)|[\w.+-]*\w"""
_OPTION = rf"(?<![\w.\"-])[a-z_]+=(?:{_VALUE})?"
_FLAG = r"(?<![\w-])--[a-z][a-z-]*(?: \"?[^\s=()]+=[^\s,()]*[^\s,.()](?:\.\.\.)?)?"
_PAIR = re.compile(
    rf"(?P<options>{_OPTION}(?:(?:,| and| or) {_OPTION})*)"
    rf"(?:(?P<between>[^.()=]*?) \((?P<flags>--[^()]*)\)"
    rf"|(?: when reading)?, (?:or )?(?P<flag>{_FLAG}))"
)
_USERS_TEXT = r"(?<!\w)'[^']*'(?!\w)|opscale check --banks"
_TOKEN = re.compile(rf"{_USERS_TEXT}|{_PAIR.pattern}|{_FLAG}|{_OPTION}|\b[A-Z][a-z]+[A-Z]\w+")


def reworded(message: str, reader: Reader, section: str) -> str:
    """A message with its remedies in a reader's terms.

    ``section`` is the table of the study file in which an option is sought first.
    """
    for pattern, words in _NAMES.items():
        message = re.sub(pattern, words, message)
    message = re.sub(rf"\b\w{{3,}}\((?:\.\.\., )?({_OPTION})\)", r"\1", message)

    def option(text: str) -> str:
        key, _, value = text.partition("=")
        setting = _setting(key, section)
        return text if setting is None else _written(setting, value, reader)

    def replace(match: re.Match[str]) -> str:
        text, flags = match[0], match["flags"] or match["flag"]
        if flags and reader == "flags":
            shown = option(match["options"])
            # The message's own flags are the better, unless the option adds their value.
            own = shown if shown.startswith(f"{flags} ") and text.count("=") == 1 else flags
            return re.sub(r"^([\w-]+), (--[\w-]+)$", r"\1 and \2", own) + (match["between"] or "")
        if flags:
            return re.sub(_OPTION, lambda m: option(m[0]), match["options"]) + (
                match["between"] or ""
            )
        if text.startswith("--"):
            return text if reader == "flags" else _from_flag(text, reader, section)
        if text.startswith(("'", "opscale ")):
            return text
        return option(text) if "=" in text else _method(text, reader)

    return _TOKEN.sub(replace, message).strip()


def _setting(key: str, section: str) -> str | None:
    """An option's key in the study file, such as ``capital.window``."""
    if key in _TABLES:
        return key
    options = {f.name for entry in METHODS.values() for f in dataclasses.fields(entry.model)}
    if key in options and section == "methods":
        return f"methods.{key}"
    for name in (name for name in (section, *_SECTIONS) if name in _SECTIONS):
        if key in _SECTIONS[name].model_fields:
            return f"{name}.{key}"
    return f"methods.{key}" if key in options else None


def _from_flag(text: str, reader: Reader, section: str) -> str:
    flag, _, argument = text.partition(" ")
    if flag == "--out":
        return "the argument folder" if reader == "python" else text
    setting, value = _FLAGS.get(flag) or (_setting(flag[2:].replace("-", "_"), section), None)
    if "=" in argument:
        value = '{{"{}": "{}"}}'.format(*argument.strip('"').split("=", 1))
    return text if setting is None else _written(setting, value or "", reader)


def _method(name: str, reader: Reader) -> str:
    if all(entry.model.__name__ != name for entry in METHODS.values()):
        return name
    key = standard_name(name)
    return f"--method {key}" if reader == "flags" else f'the method "{key}"'


def _written(setting: str, value: str, reader: Reader) -> str:
    """A setting and its value, which is as Python writes it, in a reader's terms."""
    section, _, key = setting.rpartition(".")
    if reader == "python":
        name = _ARGUMENTS.get(setting, setting)
        if "." not in name:
            return f"{name}={value}" if value else f"the argument {name}"
        if section == "methods":
            return f'the method\'s option "{key}"' + f" as {value}" * bool(value)
        return f'{section}={{"{key}": {value or "..."}}}'
    value = re.sub(r"\b(True|False|None)\b", lambda word: str(word[0] == "True").lower(), value)
    value = re.sub(r"^\((.*)\)$", r"[\1]", value).replace('": ', '" = ')
    if reader == "file":
        if not section:
            return f"{key} = {value}" if value else f"the table [{key}]"
        return f"{setting} = {value}" if value else f"the key {setting}"
    plain = re.sub(r'^[{\[]?"(.*)"[}\]]?$', r"\1", value).replace('" = "', "=")
    plain = f'"{plain}"' if " " in plain and '"' not in plain else plain
    flag = next((f for f, meaning in _FLAGS.items() if meaning == (setting, None)), None)
    if section == "methods" or (flag is None and section not in ("", *_READING)):
        name = f"--option {key}" if section == "methods" else f"--set {setting}"
        return f"{name}={plain or '...'}"
    flag = flag or {"columns": "--column", "recoveries": "--recovery"}.get(key)
    flag = flag or f"--{key.replace('_', '-')}"
    if key in ("aliases", "categories", "rates") and value:
        return f"{flag} and a file that has {value.strip('{}')}"
    return flag if plain in ("", "true") or key == "drop" else f"{flag} {plain}"
