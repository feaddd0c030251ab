"""NumPyro and ArviZ, which are optional and slow to import, so that they load only when used."""

import importlib
import warnings
from typing import Any


def load(module: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError("Estimation needs NumPyro and ArviZ: pip install numpyro arviz") from error
