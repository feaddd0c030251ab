"""Fitting parameters to targets, solving tables of parameters, and reading the files that hold them."""

from jaxhet.calibration.minimum_distance import calibrate
from jaxhet.calibration.result import CalibrationWarning, Fit, FitError
from jaxhet.files.readers import read_life_table, read_parameters, read_targets
from jaxhet.files.text import FileError
from jaxhet.sweeps.checkpoints import CheckpointError, read_sweep
from jaxhet.sweeps.result import Sweep
from jaxhet.sweeps.run import sweep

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
    "read_sweep",
    "read_targets",
    "sweep",
]
