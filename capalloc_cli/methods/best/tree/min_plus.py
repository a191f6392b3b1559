"""Min-plus algebra on tables of costs, where inf marks what cannot be."""

from collections.abc import Iterator

import numpy as np

from capalloc_cli.model.arrays import Floats, Ints

# Past this many pairs, only finite entries are paired, and this many at a time.
_MAX_PAIRS = 1 << 14
_least = np.minimum.reduce


def convolve(first: Floats, second: Floats) -> Floats:
    """result[k] = min over i + j = k of first[i] + second[j]."""
    if len(first) > len(second):
        first, second = second, first
    short, long = len(first), len(second)
    if short == 1:
        shifted: Floats = second + first[0]
        return shifted
    if short * long > _MAX_PAIRS:
        result = np.full(short + long - 1, np.inf)
        for i, j in _finite_pairs(first, second):
            np.minimum.at(result, (i + j).ravel(), (first[i] + second[j]).ravel())
        return result
    # Read with rows one shorter than they were written, row i lies shifted by i.
    pairs = np.empty((short, long + short))
    pairs.fill(np.inf)
    np.add(first[:, None], second, out=pairs[:, :long])
    least: Floats = _least(pairs.ravel()[:-short].reshape(short, -1))
    return least


def correlate(whole: Floats, part: Floats, other: Floats) -> Floats:
    """result[j] = min over i of whole[i + j] + part[i], wherever other[j] is finite."""
    length = len(other)
    padded = whole
    if len(whole) < length + len(part) - 1:
        padded = np.append(whole, np.full(length + len(part) - 1 - len(whole), np.inf))
    if len(part) * length > _MAX_PAIRS:
        result = np.full(length, np.inf)
        for i, j in _finite_pairs(part, other):
            result[j] = np.minimum(result[j], _least(padded[i + j] + part[i]))
        return result
    shifts = np.ndarray((len(part), length), float, padded, 0, padded.strides * 2)
    least: Floats = _least(shifts + part[:, None])
    return least


def split(first: Floats, second: Floats, total: int) -> int:
    """The j at which first[total − j] + second[j] is least."""
    low, high = max(0, total - len(first) + 1), min(total, len(second) - 1)
    if low == high:
        return low
    sums = first[total - high : total - low + 1][::-1] + second[low : high + 1]
    return low + int(sums.argmin())


def _finite_pairs(first: Floats, second: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Positions in the first table, as a column, against those in the second, as a row."""
    rows, columns = np.flatnonzero(first < np.inf), np.flatnonzero(second < np.inf)
    step = max(1, _MAX_PAIRS // max(len(columns), 1))
    for start in range(0, len(rows), step):
        yield rows[start : start + step, None], columns
