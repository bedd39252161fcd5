"""Writing a set of files so that a failure leaves the earlier ones whole."""

from __future__ import annotations

import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from opscale.errors import InputError


def publish(folder: Path, files: Mapping[str, bytes], stale: Iterable[str] = ()) -> None:
    """Put every file in the folder and remove the ``stale`` ones, or else change nothing."""
    work, moved, placed = None, [], []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not mkdtemp: on Windows the files would inherit its owner-only permissions.
        staging = folder / f".opscale-{secrets.token_hex(8)}"
        staging.mkdir()
        work = staging
        for name, content in files.items():
            if (folder / name).is_dir():
                raise IsADirectoryError(21, f"{name} is a folder")
            (work / name).write_bytes(content)
        try:
            # Windows cannot move a file that is open in Excel, so all are moved aside first.
            for name in (name for name in (*files, *stale) if (folder / name).is_file()):
                (folder / name).replace(work / f"old-{name}")
                moved.append(name)
            for name in files:
                (work / name).replace(folder / name)
                placed.append(name)
        except BaseException:
            kept, work = work, None  # if restoring fails too, the old files must survive
            for name in placed:
                (folder / name).unlink()
            for name in moved:
                (kept / f"old-{name}").replace(folder / name)
            work = kept
            raise
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Close any program that has "
            "those files open, or choose another place."
        ) from error
    finally:
        if work is not None:
            shutil.rmtree(work, ignore_errors=True)
