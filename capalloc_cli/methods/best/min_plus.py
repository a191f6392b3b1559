"""Min-plus algebra on tables of costs, where inf marks what cannot be."""

import numpy as np

from capalloc_cli.model.arrays import Floats

# Past this many pairs a table is worked through in pieces, to bound the memory used.
_MAX_PAIRS = 1 << 16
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
        for index in np.flatnonzero(first < np.inf).tolist():
            part = result[index : index + long]
            np.minimum(part, second + first[index], out=part)
        return result
    # Read with rows one shorter than they were written, row i lies shifted by i.
    pairs = np.empty((short, long + short))
    pairs.fill(np.inf)
    np.add(first[:, None], second, out=pairs[:, :long])
    least: Floats = _least(pairs.ravel()[:-short].reshape(short, -1))
    return least


def correlate(whole: Floats, part: Floats, length: int) -> Floats:
    """result[i] = min over j of whole[i + j] + part[j], for i below `length`."""
    padded = np.empty(length + len(part) - 1)
    padded[: len(whole)] = whole
    padded[len(whole) :] = np.inf
    if len(part) * length > _MAX_PAIRS:
        result = np.full(length, np.inf)
        for index in np.flatnonzero(part < np.inf).tolist():
            np.minimum(result, padded[index : index + length] + part[index], out=result)
        return result
    shifts = np.ndarray((len(part), length), float, padded, 0, padded.strides * 2)
    least: Floats = _least(shifts + part[:, None])
    return least


def split(first: Floats, second: Floats, total: int) -> int:
    """The j at which first[total − j] + second[j] is least."""
    low, high = max(0, total - len(first) + 1), min(total, len(second) - 1)
    if low == high:
        return low
    return low + int(
        (first[total - high : total - low + 1][::-1] + second[low : high + 1]).argmin()
    )
