"""Hold the counts and sizes in a LAS or LAZ file against its length.

laspy and lazrs loop and allocate on their word, and a failed allocation in lazrs ends the process.
Each function raises a ValueError that gives the cause alone.
"""

import struct
from typing import Any, BinaryIO

_RECORD_HEADER, _EXTENDED_HEADER = 54, 60
_ITEM_SIZES = {6: 20, 7: 8, 8: 6, 9: 29, 10: 30, 11: 6, 12: 8, 13: 29}
_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}
"""By item type. Extra bytes have a layer each."""
_LAYERED = 3


def check_header(file: BinaryIO, size: int) -> None:
    if (version := _read(file, 24, "<BB"))[0] != 1 or version[1] > 5:
        raise ValueError(f"there is no version {version[0]}.{version[1]}")
    offset, records = _read(file, 96, "<II")
    if not 227 + records * _RECORD_HEADER <= offset <= size:
        raise ValueError(f"its header and {records:,} records do not end at byte {offset:,}")
    file.seek(0)


def check_extended_records(file: BinaryIO, size: int, header: Any) -> None:
    end = header.start_of_first_evlr
    for _ in range(header.number_of_evlrs):
        if header.offset_to_point_data <= end <= size - _EXTENDED_HEADER:
            end += _EXTENDED_HEADER + _read(file, end + 20, "<Q")[0]
            if end <= size:
                continue
        raise ValueError("an extended record lies outside it")


def largest_chunk(file: BinaryIO, size: int, header: Any, description: bytes) -> int | None:
    """The most points that a compressed chunk is said to hold; None if there is no table."""
    import lazrs

    compressor, items = struct.unpack_from("<H30xH", description)
    kinds = [struct.unpack_from("<HH", description, 34 + 6 * at) for at in range(items)]
    if sum(n for _, n in kinds) != header.point_format.size or any(
        n == 0 or n != _ITEM_SIZES.get(kind, n) for kind, n in kinds
    ):
        raise ValueError("its compressed fields are not those of its points")
    vlr, start = lazrs.LazVlr(description), header.offset_to_point_data
    (table,) = _read(file, start, "<q")
    if table == -1:  # written to a stream, with the table's place at the very end
        (table,) = _read(file, size - 8, "<q")
    if table == start and compressor != _LAYERED and not vlr.uses_variable_size_chunks():
        return None  # the writer did not get to it
    if not start + 8 <= table <= size - 8 or _read(file, table + 4, "<I")[0] > (table - start) // 4:
        raise ValueError("its table of chunks is missing")
    file.seek(start)
    chunks = lazrs.read_chunk_table(file, vlr)
    if sum(n for _, n in chunks) > table - start or sum(n for n, _ in chunks) < header.point_count:
        raise ValueError(f"its chunks do not hold {header.point_count:,} points")
    if kinds[0][0] in _LAYERS:
        layers, at = sum(_LAYERS.get(kind, n) for kind, n in kinds), start + 8
        for _, length in chunks:
            if length and sum(_read(file, at + vlr.item_size() + 4, f"<{layers}I")) > length:
                raise ValueError("a chunk is shorter than its layers")
            at += length
    return max(n for n, _ in chunks)


def _read(file: BinaryIO, offset: int, layout: str) -> tuple[int, ...]:
    file.seek(offset)
    if len(data := file.read(size := struct.calcsize(layout))) < size:
        raise ValueError(f"it ends before byte {offset + size:,}")
    return struct.unpack(layout, data)
