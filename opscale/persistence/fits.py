"""Fits on disk, as versioned JSON."""

from __future__ import annotations

import json
import os
from pathlib import Path

import numpy as np

from opscale._version import __version__
from opscale.errors import InputError
from opscale.estimation.results import Result
from opscale.persistence import v1
from opscale.persistence.atomic import publish
from opscale.persistence.codec import decode, encode
from opscale.persistence.redaction import encode_without_data
from opscale.persistence.stored_classes import CLASSES

FORMAT, VERSION = "opscale-fit", 2


def fit_as_json(fit: Result, data: bool = True) -> bytes:
    """The content of a saved fit."""
    if not isinstance(fit, Result) or type(fit) not in CLASSES.values():
        kind = ".".join([*type(fit).__module__.split(".")[1:2], type(fit).__name__])
        raise InputError(
            f"A {kind} cannot be saved. Give the fit of a scaling, selection, "
            "regime or severity model, or of FrequencyScaling."
        )
    document = {"format": FORMAT, "version": VERSION, "opscale": __version__}
    encoded = encode(fit, CLASSES) if data else encode_without_data(fit, CLASSES)
    return json.dumps(document | {"fit": encoded}, allow_nan=False).encode()


def save_fit(fit: Result, path: str | os.PathLike[str], data: bool = True) -> None:
    """Save a fit as JSON, which later releases will also read.

    Parameters
    ----------
    fit : Result
        The fit of a scaling, selection or regime model, of `FrequencyScaling`, or of a severity:
        one family, a tail or a splice.
    path : str or path
        The file, which is replaced only once the new one is complete.
    data : bool, default True
        By default the file holds the fitted losses and the bank table, so share it only as you
        may share those. With False it holds no loss and no bank name. The fit then still scales,
        and gives its intervals, distributions and summary, but cannot be refitted, tested or
        plotted.

    Examples
    --------
    >>> import opscale as ops
    >>> losses = ops.simulate_market(0, n_losses=500).external
    >>> ops.save_fit(ops.PowerLaw("log(assets)").fit(losses), "fit.json", data=False)
    >>> ops.load_fit("fit.json").data is None
    True
    """
    if not isinstance(data, bool | np.bool_):
        raise InputError("data must be True or False: it says whether the file holds the losses.")
    publish(Path(path).parent, {Path(path).name: fit_as_json(fit, data)})


def load_fit(path: str | os.PathLike[str]) -> Result:
    """Load a fit that `save_fit` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Result
        The fit, which scales as it did before it was saved.

    Examples
    --------
    >>> import opscale as ops
    >>> ops.save_fit(ops.PowerLaw.from_coefficients({"log(assets)": 0.25}), "fit.json")
    >>> ops.load_fit("fit.json").elasticity().value
    0.25
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON ({error}). Give a file from save_fit.") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit. Give a file from save_fit, such as fit.json.")
    if document.get("version") not in (1, VERSION):
        raise InputError(
            f"{path} has format version {document.get('version')!r}, and this opscale reads "
            f"versions 1 and {VERSION}. Upgrade opscale."
        )
    try:
        stored = v1.upgrade(document["fit"]) if document["version"] == 1 else document["fit"]
        fit = decode(stored, CLASSES)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Save the fit again.") from error
    if not isinstance(fit, Result):
        raise InputError(f"{path} is damaged: it holds no fit. Save the fit again.")
    return fit
