"""Reading a one-photon pulse that a lab already has."""

from pathlib import Path

import h5py
import numpy as np

from ..analysis.template import Template
from .atomic import StrPath
from .calibration_file import load_calibration
from .errors import reading
from .options import ReadOptions
from .tables.decoding import read_lines
from .tables.header import Header
from .tables.parsing import parse_table
from .time_axis import SLOWEST_UNLABELLED


def read_template(path: StrPath) -> Template:
    """Read the shape of one photon's pulse.

    Parameters
    ----------
    path
        Text with the columns time, volts and, optionally, standard deviation; or a calibration file.
        The units are seconds and volts, unless a header names others.

    Returns
    -------
    Template
        The pulse, for the `template` of `calibrate`.

    Raises
    ------
    FileFormatError
        If the file is no such table, or its times have no unit and cannot be seconds.
    """
    if h5py.is_hdf5(path):
        return load_calibration(path).template
    with reading(path):
        table = parse_table(read_lines(Path(path)), ReadOptions())
        if table.values.shape[1] not in (2, 3):
            raise ValueError("a template has the columns time, volts and, optionally, standard deviation")
        if not np.isfinite(table.values).all():
            raise ValueError("a template cannot hold infinity")
        header = Header(table)
        time, volts, *spread = table.values.T
        time_unit, volt_unit = header.unit(0, "s"), header.unit(1, "V") or 1
        if time_unit is None and np.ptp(time) >= SLOWEST_UNLABELLED * len(time):
            raise ValueError("its times cannot be seconds: name their unit in a header, as in 'time (ns)'")
        return Template(
            time * (time_unit or 1),
            volts * volt_unit,
            spread[0] * (header.unit(2, "V") or volt_unit) if spread else None,
        )
