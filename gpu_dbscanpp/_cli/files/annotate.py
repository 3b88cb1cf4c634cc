"""Write the input table again, with a label added to each row."""

import codecs
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from gpu_dbscanpp._cli.files import cells, geoparquet, parquet
from gpu_dbscanpp._cli.files.labels import SIGNS, Feed, csv_cell, is_formula, quoted
from gpu_dbscanpp._cli.files.layout import split
from gpu_dbscanpp._cli.files.parquet import Parquet
from gpu_dbscanpp._cli.files.source import Source, part_titles
from gpu_dbscanpp._cli.files.text import Text
from gpu_dbscanpp._inputs.frames import unique_names

_MAY_BE_FORMULA = re.compile(
    rf'(?:^|[,;|"\s])(?:[{re.escape(SIGNS.replace("-", ""))}]|-(?!\d+(?:[.,]\d+)?(?:[,;|"\s]|$)))'
)
"""Finds in a line every formula that a cell of it may be, and little else."""


def annotate(file: BinaryIO, form: str, source: Source, labels: Feed) -> None:
    """`form` is "csv" or "parquet". Text keeps its encoding, its separator and its other lines."""
    (heading,) = unique_names(["label"], (column.name or "" for column in source.columns))
    if form == "parquet":
        _write_parquet(file, _batches(source), heading, labels)
    elif isinstance(source, Text):
        _copy_text(file, source, heading, labels)
    else:
        _write_csv(file, _texts(source), heading, labels)


def _copy_text(file: BinaryIO, source: Text, heading: str, labels: Feed) -> None:
    layout, width = source.layout, len(source.layout.columns)
    separator = layout.separator or ("\t" if "\t" in source.head[-1] else " ")
    if width == 1:
        separator = ";" if source.decimal == "," else ","

    def ends_in_quote(body: str) -> bool:
        """A quote that is never closed would take in the label."""
        return next(split([f"{body}{separator}0"], layout.separator and separator)).cells[-1] != "0"

    def extended(text: str, row: list[str], last: object, named: int = 0) -> str:
        """The row's own text where that will do. A header's cells stand for `named` columns."""
        body = text.rstrip("\r\n")
        ending, count = text[len(body) :] or "\n", named or len(row)
        if (
            count > width
            or (_MAY_BE_FORMULA.search(body) and any(map(_runs, row)))
            or (body.count('"') % 2 and not layout.words and ends_in_quote(body))
        ):
            body = separator.join(
                _text_cell(cell, separator) for cell in (row if named else row[:width])
            )
        return f"{body}{separator * (1 + max(0, width - count))}{last}{ending}"

    # TextIOWrapper would leave out the byte-order mark of UTF-16 on a pipe.
    out = codecs.getwriter(source.lines.encoding)(file, "surrogateescape")
    done = 0
    for line, row in split(source.head[: layout.skip], layout.separator):
        text, done = "".join(source.head[done:line]), line
        if layout.header and line == layout.header.line:
            text = extended(text, row, heading, len(layout.header.cells))
        out.write(text)
    for batch in source.walk():
        rows = sum(row is not None for _, _, row in batch)
        own = iter(labels.take(rows).tolist())
        lines = [
            text if row is None else extended(text, record.cells, next(own))
            for text, record, row in batch
        ]
        out.write("".join(lines))


def _runs(cell: str) -> bool:
    """Whether a spreadsheet would run the cell. It takes numbers, however written, as numbers."""
    return is_formula(cell) and not (
        cells.is_number(cell) or cells.is_missing(cell) or cell.strip() in tuple(SIGNS)
    )


def _text_cell(cell: str, separator: str) -> str:
    cell = f"'{cell}" if _runs(cell) else cell
    if separator in cell or (separator == " " and not cell):
        return '"' + cell.replace('"', '""') + '"'
    return cell if cells.is_number(cell) else quoted(cell)


def _texts(source: Source) -> Iterator[tuple[list[str], list[list[str]]]]:
    """The names of a binary file's columns, and some rows of each as CSV cells."""
    if isinstance(source, Parquet):
        for batch in source.batches():
            yield batch.schema.names, [_csv_cells(parquet.as_texts(v)) for v in batch.columns]
        return
    numbers, others = _by_kind(source)
    for values, texts in source.blocks(numbers, others, True):
        found = {at: [_csv_cells(text)] for at, text in zip(others, texts, strict=True)}
        for at, array in zip(numbers, values, strict=True):
            found[at] = array.reshape(len(array), -1).T.astype(str).tolist()
        names = [name for at in sorted(found) for name in part_titles(source.columns, at)]
        yield names, [part for at in sorted(found) for part in found[at]]


def _csv_cells(texts: list[str]) -> list[str]:
    is_plain = not re.search(r"[^\w\0.]", "\0".join(texts))
    return texts if is_plain else [_text_cell(text, ",") for text in texts]


def _by_kind(source: Source) -> tuple[list[int], list[int]]:
    stored = [at for at, column in enumerate(source.columns) if column.within is None]
    numbers = [at for at in stored if source.columns[at].dtype is not None]
    return numbers, sorted({*stored} - {*numbers})


def _write_csv(file: BinaryIO, blocks: Iterator[Any], heading: str, labels: Feed) -> None:
    for names, columns in blocks:
        if labels.given == 0:
            file.write(f"{','.join(map(csv_cell, [*names, heading]))}\n".encode())
        last = labels.take(len(columns[0])).astype(str).tolist()
        lines = (f"{','.join(row)}\n" for row in zip(*columns, last, strict=True))
        file.write("".join(lines).encode())


def _batches(source: Source) -> Iterator[Any]:
    """The table as pyarrow's batches. Every cell of a text table is text."""
    import pyarrow as pa

    if isinstance(source, Parquet):
        yield from (geoparquet.with_types(batch, source.geometries) for batch in source.batches())
        return
    stored = (column for column in source.columns if column.within is None)
    names = unique_names(column.name or str(at + 1) for at, column in enumerate(stored))
    if isinstance(source, Text):
        for batch in source.walk():
            if rows := [row for _, _, row in batch if row is not None]:
                try:
                    yield pa.record_batch([pa.array(c) for c in zip(*rows, strict=True)], names)
                except UnicodeError:
                    raise ValueError(
                        f"The text is not {source.lines.encoding}, which Parquet needs to know. "
                        "Pass the file's code page, such as --encoding cp1252."
                    ) from None
        return
    numbers, others = _by_kind(source)
    for values, texts in source.blocks(numbers, others, True):
        found = dict(zip(others, map(pa.array, texts), strict=True))
        for at, array in zip(numbers, values, strict=True):
            flat = pa.array(array.astype(array.dtype.newbyteorder("=")).ravel())
            wide = array.ndim > 1
            found[at] = pa.FixedSizeListArray.from_arrays(flat, array[0].size) if wide else flat
        yield pa.record_batch([found[at] for at in sorted(found)], names)


def _write_parquet(file: BinaryIO, batches: Iterator[Any], heading: str, labels: Feed) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    def labelled() -> Iterator[Any]:
        """Batches joined into row groups of a usual size."""
        held, size = [], 0
        for batch in batches:
            held.append(batch.append_column(heading, pa.array(labels.take(len(batch)))))
            size += batch.nbytes
            if size > 1 << 25:
                yield pa.Table.from_batches(held)
                held, size = [], 0
        if held:
            yield pa.Table.from_batches(held)

    groups = labelled()
    first = next(groups)
    with ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for group in groups:
            writer.write_table(group)
