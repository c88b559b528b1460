"""Reads the times and the data of a likelihood, as people hold them. A message names the row, counted from 0."""

import datetime
from typing import NamedTuple

import numpy as np

from emsde._messages import brief, show
from emsde._types import Array, Flags

_DATE_TYPES = datetime.date, datetime.timedelta, np.datetime64, np.timedelta64
_DATES = (
    "times holds dates or durations, as in row 0, which is {}; turn them into numbers in the model's unit of time, "
    'as in (dates - dates[0]) / np.timedelta64(1, "D") for days'
)


class Series(NamedTuple):
    """`data` has a row for each time, with NaN for what is missing."""

    times: Array
    data: Array

    @property
    def is_seen(self) -> Flags:
        return np.array(~np.isnan(self.data).all(axis=1))

    def describe(self, row: int) -> str:
        return f"row {row}, at t = {self.times[row]:.9g}, which is {show(self.data[row])}"


def read_series(times: object, data: object) -> Series:
    moments, rows = _as_numbers("times", times), _as_numbers("data", data)
    if moments.ndim == 2 and moments.shape[1] == 1:
        moments = moments[:, 0]
    if moments.ndim != 1 or not len(moments):
        raise ValueError(f"times has shape {moments.shape}; give a flat list with the time of each row of data")
    if rows.ndim not in (1, 2) or len(rows) != len(moments) or not rows.size:
        fix = "transpose it" if rows.ndim == 2 and rows.shape[1] == len(moments) else "use NaN for a missing one"
        if rows.ndim == 3:
            fix = "give one path, as in data[0]"
        raise ValueError(f"data has shape {rows.shape}, but needs a row for each of the {len(moments)} times; {fix}")
    series = Series(moments, rows.reshape(len(rows), -1))
    if not np.isfinite(moments).all():
        row = int(np.isfinite(moments).argmin())
        raise ValueError(f"times has {moments[row]} in row {row}; drop that row")
    gaps, sizes = np.diff(moments), np.abs(moments[1:])
    if (is_too_close := (gaps >= 0) & (gaps < 16 * np.spacing(sizes)) & ((gaps > 0) | (sizes > 2**53))).any():
        raise ValueError(
            f"times in row {is_too_close.argmax() + 1} is within rounding of the one before; "
            "subtract times[0] from all of them, or keep one row for each time"
        )
    if gaps.min(initial=1) <= 0:
        row = int((gaps <= 0).argmax()) + 1
        if gaps[row - 1] == 0:
            raise ValueError(f"times repeats {moments[row]:.9g} in row {row}; keep one row for each time")
        raise ValueError(
            f"times must increase, but row {row} has {moments[row]:.9g} after {moments[row - 1]:.9g}; "
            "sort times and data together, by np.argsort(times)"
        )
    if (is_infinite := np.isinf(series.data).any(axis=1)).any():
        raise ValueError(f"data is infinite in {series.describe(int(is_infinite.argmax()))}; use NaN if it is missing")
    return series


def _as_numbers(name: str, value: object) -> Array:
    """Masked entries, None and pandas' NA all become NaN."""
    if isinstance(value, list | tuple) and (rows := [one for one in value if isinstance(one, list | tuple)]):
        value = [[None] * len(rows[0]) if one is None else one for one in value]
    try:
        given = np.asarray(value)
    except ValueError:
        lengths = [np.size(row) for row in value] if isinstance(value, list | tuple) else [0]
        row = next((k for k, length in enumerate(lengths) if length != lengths[0]), 0)
        raise ValueError(f"{name} is ragged from row {row}; give all its rows the same length") from None
    if given.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else False, np.nan, given.astype(float))
    # NumPy turns every entry into text if one is text.
    given, numbers = np.asarray(value, object) if given.dtype.kind in "US" else given, np.empty(given.shape)
    for place, entry in np.ndenumerate(given):
        if isinstance(entry, _DATE_TYPES) or hasattr(entry, "to_timestamp"):
            raise TypeError(_DATES.format(entry) if name == "times" else "data holds dates; leave that column out")
        try:
            if isinstance(entry, str | bytes | complex):
                raise TypeError
            numbers[place] = np.nan if entry is None or type(entry).__name__ == "NAType" else float(entry)
        except (TypeError, ValueError):
            where = f" in row {place[0]}" if place else ""
            raise TypeError(f"{name} must hold real numbers, but has {brief(entry)}{where}; convert it") from None
    return numbers
