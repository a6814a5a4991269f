"""A short ECG and a list of intervals, and ways to write them as text."""

from datetime import UTC, datetime, timedelta

import numpy as np

from tests.support.files import START, ecg_uv

UV = ecg_uv(250, 6)
MV = UV / 1000
MOMENT = datetime.fromtimestamp(START, UTC)
NAIVE = MOMENT.replace(tzinfo=None)
RR = np.rint(900 + 150 * np.sin(np.arange(300) / 3) + np.arange(300) % 7)
ENDS = np.cumsum(RR)


def lines(header, row, count=UV.size):
    return header + "".join(row(i) + "\n" for i in range(count))


def with_comma(number):
    return str(number).replace(".", ",")


def at(i, rate_hz=250, start=NAIVE):
    return start + timedelta(seconds=i / rate_hz)
