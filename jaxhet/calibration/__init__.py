"""Fitting parameters to targets, solving tables of parameters, and reading the files that hold them."""

from jaxhet.calibration.checkpoints import CheckpointError
from jaxhet.calibration.files import read_life_table, read_parameters, read_targets
from jaxhet.calibration.fit import CalibrationWarning, Fit, FitError
from jaxhet.calibration.fitting import calibrate
from jaxhet.calibration.results import Sweep
from jaxhet.calibration.sweeps import sweep
from jaxhet.calibration.text import FileError

__all__ = [
    "CalibrationWarning",
    "CheckpointError",
    "FileError",
    "Fit",
    "FitError",
    "Sweep",
    "calibrate",
    "read_life_table",
    "read_parameters",
    "read_targets",
    "sweep",
]
