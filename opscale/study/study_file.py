"""The study file on disk: reading it, writing it, and the paths in it."""

from __future__ import annotations

import hashlib
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomli_w

from opscale.errors import InputError
from opscale.study.schema import VERSION, Study, checked

_PATHS = {
    "external": ("file", "categories"),
    "internal": ("file", "categories"),
    "banks": ("file",),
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
            f"{path.name} has version {version}, and this opscale reads version {VERSION}. "
            "Upgrade opscale."
        )
    folder = path.resolve().parent
    study = anchored(checked(document, path.name), folder)
    return study.model_copy(update={"out": str(folder / study.out)})


def input_files(study: Study) -> dict[str, Path]:
    """Every file that a study reads, by its key."""
    found = {
        f"{name}.{key}": getattr(getattr(study, name), key, None)
        for name, keys in _PATHS.items()
        for key in keys
    }
    return {key: Path(value) for key, value in found.items() if isinstance(value, str)}


def _with_paths(study: Study, change: Callable[[Path], str]) -> Study:
    for place, path in input_files(study).items():
        name, key = place.split(".")
        section = getattr(study, name).model_copy(update={key: change(path)})
        study = study.model_copy(update={name: section})
    return study


def anchored(study: Study, folder: Path) -> Study:
    """The study with its relative paths taken from a folder."""
    return _with_paths(study, lambda path: str((folder / path).resolve()))


def as_document(study: Study, folder: Path) -> dict[str, Any]:
    """The study as plain values, for a file in ``folder``. Defaults are written out."""
    folder = folder.resolve()

    def near(path: Path) -> str:
        # Files in or beside the folder move with it; others are found from anywhere.
        close = path.is_relative_to(folder.parent)
        return Path(os.path.relpath(path, folder) if close else path).as_posix()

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
