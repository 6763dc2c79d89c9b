"""How SCP-ECG packs a lead: Huffman codes, differences, and decimation between the beats."""

import itertools
import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from featurestore.readers.channels import Signal

# In place of the number of tables, this stands for the standard's own.
DEFAULT_TABLES = 19_999
CODE = struct.Struct("<BBBhI")
LONGEST_PREFIX = 32


class Code(NamedTuple):
    """What a prefix stands for: a value, one in the bits that follow, or a switch to a table."""

    value: int
    n_following: int = 0
    is_switch: bool = False


# By its prefix, in the characters 0 and 1.
Table = dict[str, Code]

DEFAULT_TABLE: Table = {
    "0": Code(0),
    **{"1" * size + "00": Code(size) for size in range(1, 9)},
    **{"1" * size + "01": Code(-size) for size in range(1, 9)},
    "1111111110": Code(0, 8),
    "1111111111": Code(0, 16),
}


def huffman_tables(section: bytes) -> list[Table]:
    """Return the tables in section 2; none where samples are plain words."""
    (n_tables,) = struct.unpack_from("<H", section) if section else (0,)
    if n_tables == DEFAULT_TABLES:
        return [DEFAULT_TABLE]
    tables, position = [], 2
    for _ in range(n_tables):
        (n_codes,) = struct.unpack_from("<H", section, position)
        table: Table = {}
        for index in range(n_codes):
            *sizes, mode, value, bits = CODE.unpack_from(section, position + 2 + index * CODE.size)
            n_prefix, n_all = sorted(sizes)
            if not 0 < n_prefix <= LONGEST_PREFIX or n_all - n_prefix > LONGEST_PREFIX:
                raise ValueError("a code of an impossible length")
            # The first bit of the prefix is the lowest.
            prefix = f"{bits:032b}"[::-1][:n_prefix]
            table[prefix] = Code(value, n_all - n_prefix, mode == 0)
        tables.append(table)
        position += 2 + n_codes * CODE.size
    return tables


def decode_lead(data: bytes, tables: Sequence[Table], order: int, count: int) -> Signal:
    """Return up to `count` samples, from their differences of order 0, 1 or 2."""
    if tables:
        values = np.array(_huffman_values(data, tables, count), np.int64)
    else:
        values = np.frombuffer(data, "<i2", min(count, len(data) // 2)).astype(np.int64)
    if order not in (0, 1, 2):
        raise ValueError("differences of an unknown order")
    if order == 2 and len(values) > 1:
        # The first two values are samples.
        values[1] -= values[0]
        values[1:] = np.cumsum(values[1:])
    # Encoders count in 16 bits, and so their differences wrap around.
    return (np.cumsum(values) if order else values).astype(np.int16).astype(np.float64)


def bimodal_positions(is_protected: NDArray[np.bool_], factor: int) -> Signal:
    """Return where each stored value stands: outside the protected areas, amid `factor` samples."""
    edges = [0, *(np.flatnonzero(np.diff(is_protected)) + 1).tolist(), len(is_protected)]
    positions = []
    for start, stop in itertools.pairwise(edges):
        step = 1 if is_protected[start] else factor
        firsts = np.arange(start, stop, step)
        positions.append((firsts + np.minimum(firsts + step, stop) - 1) / 2)
    return np.concatenate(positions)


def _huffman_values(data: bytes, tables: Sequence[Table], count: int) -> list[int]:
    bits = f"{int.from_bytes(data):0{8 * len(data)}b}" if data else ""
    lengths_of = [sorted(set(map(len, table))) for table in tables]
    table, lengths = tables[0], lengths_of[0]
    values: list[int] = []
    position = 0
    while len(values) < count and position < len(bits):
        for length in lengths:
            if code := table.get(bits[position : position + length]):
                break
        else:
            break
        value, n_following, is_switch = code
        position += length + n_following
        if position > len(bits):
            break
        if is_switch:
            if not 0 < value <= len(tables):
                raise ValueError("a switch to an absent table")
            table, lengths = tables[value - 1], lengths_of[value - 1]
        elif n_following:
            word, sign = int(bits[position - n_following : position], 2), 1 << n_following - 1
            values.append((word ^ sign) - sign)
        else:
            values.append(value)
    return values
