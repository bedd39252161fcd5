"""The study file: its schema, and reading and writing it as TOML."""

from __future__ import annotations

import datetime as dt
import hashlib
import os
import tomllib
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    field_validator,
    model_validator,
)

from opscale.errors import InputError, did_you_mean, listing

VERSION = 2
# The methods of a study that names none, by the version of its file. The first one scales.
DEFAULT_METHODS = {1: ("truncated", "power-law"), 2: ("hierarchical", "truncated", "power-law")}
# What a quick run leaves out.
QUICK: dict[str, Any] = {
    "uncertainty": {"bootstrap": 0, "sensitivity": False},
    "validation": {"leaderboard": False, "backtest": False},
    "capital": {"replicates": 0},
}
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Labels = dict[str, str | int | bool | list[str | int | bool]]  # the values of some columns
Share = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=0)]
Lookup = str | dict[str, Any] | list[dict[str, Any]] | None  # a file, or the values themselves
Value = float | str
ByLine = dict[str, float | list[float]]
Covariates = dict[str, Value | list[Value] | ByLine]
Paths = dict[str, Value | list[Value] | dict[str, float]]  # one value, or one for each year ahead


class Section(BaseModel):
    """A table of the study file. It refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Table(Section):
    """A file, and how to read it."""

    file: str | Annotated[list[str], Field(min_length=1)]
    columns: dict[str, str] | None = None
    unit: float | dict[str, float] | None = None
    sheet: str | int | list[str | int] | None = None
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    currency: str | None = None


class Banks(Table):
    """A bank table."""

    wide: str | None = None


class Losses(Table):
    """A file of losses."""

    threshold: Amount | None = None
    threshold_currency: str | None = None
    categories: Lookup = None
    drop: list[Literal["non_positive", "below_threshold"]] = []
    event: str | list[str] | None = None
    net: bool | None = None
    recoveries: Labels | None = None
    exclude: Labels | None = None

    @field_validator("threshold", mode="before")
    @classmethod
    def _spelled_out(cls, value: object) -> object:
        """A threshold may be written as "1m" or "1,000,000"."""
        if not isinstance(value, str):
            return value
        from opscale.data.parsing.numbers import read_amount

        try:
            return read_amount("threshold", value)
        except InputError:
            return value  # which is refused as no number


class Preparation(Section):
    """What is done to the tables between reading and fitting."""

    columns: dict[str, list[str] | str] = {}
    units: dict[str, float] = {}
    to_currency: str | None = None
    rates: Lookup = None
    sizes: list[str] = []
    prices: Lookup = None
    price_year: int | None = None
    aliases: Lookup = None
    mergers: Lookup = None
    firm: str | None = None
    drop_unmatched: bool = False
    missing_sizes: Literal["interpolate", "drop"] | None = None
    event: str | list[str] | None = None
    recoveries: Labels | None = None
    exclude: Labels | None = None
    regimes: Annotated[int, Field(ge=2)] | None = None


class Method(Section):
    """A scaling method. Its other keys are the options of its class."""

    model_config = ConfigDict(extra="allow")
    name: str
    label: str | None = None
    formula: str | None = None


class Uncertainty(Section):
    """The slower views of the first method's uncertainty."""

    bootstrap: Count = 200
    sensitivity: bool | None = None


class Validation(Section):
    """The test against the internal losses, the held-out banks and the backtest."""

    statistic: Literal["KS", "AD2", "AU2", "W2", "AD2up"] = "KS"
    floor: Amount | None = None
    match: Literal["auto", False] | list[str] = "auto"
    alpha: Share = 0.05
    tolerance: Annotated[float, Field(gt=1)] = 5.0
    replicates: Annotated[int, Field(ge=19)] = 999
    by: list[str] = []
    leaderboard: bool = True
    backtest: bool | None = None


class Capital(Section):
    """The capital calculation. A key that is left out has the default of ``capital.calculate``."""

    enabled: bool = True
    window: Annotated[list[int | dt.date], Field(min_length=2, max_length=2)] | None = None
    threshold: Amount | None = None
    by: list[str] | None = None
    frequency: Literal["poisson", "negbin", "auto", "trend", "scaled"] | Amount | None = None
    frequency_formula: str | None = None
    frequency_family: str | None = None
    cell_shares: Literal["credibility", "internal"] | None = None
    gross_up: bool | None = None
    severity: str | None = None
    family: Literal["auto", "lognormal", "loglogistic"] | None = None
    tail: Literal["pooled", "own"] | None = None
    tail_threshold: Amount | None = None
    internal_weight: Annotated[float, Field(ge=0, le=1)] | None = None
    sparse: Literal["lognormal", "loglogistic", "pooled"] | None = None
    min_losses: Count | None = None
    dependence: Literal["independent", "perfect", "gaussian", "t"] | None = None
    copula_on: Literal["loss", "frequency"] | None = None
    correlation: float | dict[str, dict[str, float]] | None = None
    between: str | None = None
    df: float | None = None
    level: Share = 0.999
    replicates: Count = 99


class Projection(Section):
    """The years ahead, and the comparison with peers."""

    years: Annotated[int, Field(ge=1, le=30)] | None = None
    path: Paths = {}
    name_peers: bool = False


class Assessed(Section):
    """An expert's losses by their return period in years."""

    points: dict[str, float | str]
    cell: str | list[str] | dict[str, str] | None = None
    combine: Literal["add", "splice"] = "add"
    name: str | None = None


class Basel(Section):
    """Basel III's standardised approach, to stand beside the model."""

    business_indicator: float | list[float]
    losses: Amount | bool | None = None
    euro: float = 1.0


# Assessments are a file or a list. A fault's location names the kind by these tags.
_KINDS: dict[str, type[Section]] = {"<file>": Table, "<list>": Assessed}
Assessments = Annotated[
    Annotated[Table, Tag("<file>")] | Annotated[list[Assessed], Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list) else "<file>"),
]


class Run(Section):
    """Where the work is done. Only the seed affects the results."""

    seed: Count = 0
    workers: Annotated[int, Field(ge=1)] | None = None
    backend: Literal["joblib", "dask"] = "joblib"
    scheduler: str | None = None


class Study(Section):
    """A whole study."""

    version: Literal[1, 2]
    title: str = "Scaling study"
    out: str = "results"
    simulated_elasticity: float | None = None
    target: Covariates = {}
    targets: dict[str, Covariates] | None = None
    external: Losses
    banks: Banks | None = None
    internal: Losses | None = None
    preparation: Preparation = Preparation()
    methods: Annotated[list[Method], Field(min_length=1)]
    uncertainty: Uncertainty = Uncertainty()
    validation: Validation = Validation()
    capital: Capital = Capital()
    forecast: Projection | None = None
    stress: dict[str, Paths] | None = None
    assessments: Assessments | None = None
    basel: Basel | None = None
    run: Run = Run()

    @model_validator(mode="before")
    @classmethod
    def _with_default_methods(cls, document: dict[str, Any]) -> dict[str, Any]:
        names = DEFAULT_METHODS[1 if document.get("version") == 1 else VERSION]
        return {"methods": [{"name": name} for name in names]} | document


def merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Two sets of settings as one, table by table. The second prevails."""
    both = {**first, **second}
    for key in first.keys() & second.keys():
        if isinstance(first[key], Mapping) and isinstance(second[key], Mapping):
            both[key] = merged(first[key], second[key])
    return both


def checked(document: dict[str, Any], source: str) -> Study:
    """A study from plain values, with every fault named by its key."""
    try:
        return Study.model_validate(document)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
            key, known = _locate(fault["loc"])
            if fault["type"] == "extra_forbidden":
                advice = (
                    did_you_mean(fault["loc"][-1], known) or f" It may have {listing(known, 30)}."
                )
                faults[key] = f"There is no key {key!r}.{advice}"
            elif fault["type"] == "missing":
                faults[key] = f"The key {key!r} is missing."
            else:
                wanted = fault["msg"].removeprefix("Input ").removeprefix("List ")
                start = faults.get(key, f"{key} is {fault['input']!r}, but.").removesuffix(".")
                faults[key] = f"{start}{', or' * (key in faults)} it {wanted}."
        raise InputError(f"In {source}: {' '.join(faults.values())}") from None


def _locate(path: tuple[Any, ...]) -> tuple[str, list[str]]:
    """A fault's key without pydantic's names of union members, and its section's keys."""
    section: Any = Study
    names, known = [], []
    for step in path:
        if step in _KINDS:
            section = _KINDS[step]
        elif isinstance(step, str) and section is not None:
            names.append(step)
            known, field = list(section.model_fields), section.model_fields.get(step)
            kinds = [field.annotation, *typing.get_args(field.annotation)] if field else []
            section = next(
                (k for k in kinds if isinstance(k, type) and issubclass(k, Section)), None
            )
    return ".".join(names), known


_PATHS = {
    "external": ("file", "categories"),
    "internal": ("file", "categories"),
    "banks": ("file",),
    "assessments": ("file",),
    "preparation": ("rates", "prices", "aliases", "mergers"),
}


def read_study(path: Path) -> Study:
    """Read and check a study file. Its paths become absolute."""
    try:
        content = path.read_bytes()
        utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        document = tomllib.loads(content.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path.name} is not valid TOML: {error}. Text needs quotes, and a Windows path needs "
            "single quotes or forward slashes."
        ) from error
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise InputError(
            f"{path.name} has version {version}, and this opscale reads up to {VERSION}. "
            "Upgrade opscale."
        )
    folder = path.resolve().parent
    study = anchored(checked(document, path.name), folder)
    return study.model_copy(update={"out": str(folder / study.out)})


def _paths(study: Study) -> Iterator[tuple[str, str, list[str]]]:
    """Each section and key that names files, with those."""
    for name, keys in _PATHS.items():
        for key in keys:
            value = getattr(getattr(study, name), key, None)
            if isinstance(value, str) or (key == "file" and isinstance(value, list)):
                yield name, key, [value] if isinstance(value, str) else value


def input_files(study: Study) -> dict[str, Path]:
    """Every file that a study reads, by its key. Those of a list are numbered from the second."""
    return {
        f"{name}{f'-{number}' * (number > 1)}.{key}": Path(path)
        for name, key, paths in _paths(study)
        for number, path in enumerate(paths, start=1)
    }


def _with_paths(study: Study, change: Callable[[Path], str]) -> Study:
    for name, key, paths in list(_paths(study)):
        changed = [change(Path(path)) for path in paths]
        value = changed if len(changed) > 1 else changed[0]
        study = study.model_copy(
            update={name: getattr(study, name).model_copy(update={key: value})}
        )
    return study


def anchored(study: Study, folder: Path, frames: Collection[str] = ()) -> Study:
    """The study with its relative paths taken from a folder, but for the names of ``frames``."""
    return _with_paths(
        study, lambda path: str(path if str(path) in frames else (folder / path).resolve())
    )


def as_document(study: Study, folder: Path | None) -> dict[str, Any]:
    """The study as plain values, for a file in ``folder``. Defaults are written out."""
    home = folder and folder.resolve()

    def near(path: Path) -> str:
        # Files in or beside the folder move with it; others are found from anywhere.
        close = home and path.is_absolute() and path.is_relative_to(home.parent)
        return Path(os.path.relpath(path, home) if close else path).as_posix()

    return _with_paths(study, near).model_dump(exclude_none=True) | {"out": "."}


def as_toml(study: Study, folder: Path) -> bytes:
    """The file that repeats a study from ``folder``."""
    body = tomli_w.dumps(as_document(study, folder)).encode()
    return _header(body) + body


def _header(body: bytes) -> bytes:
    mark = hashlib.sha256(body).hexdigest()[:12]
    return f"# Written by opscale ({mark}). Repeat this run with: opscale run study.toml\n".encode()


def is_untouched(path: Path) -> bool:
    """Whether a study file is as opscale wrote it, so that replacing it loses nothing."""
    header, _, body = path.read_bytes().replace(b"\r\n", b"\n").partition(b"\n")
    return header + b"\n" == _header(body)
