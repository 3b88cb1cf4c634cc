"""Write a table of clusters."""

from typing import Any, BinaryIO

from gpu_dbscanpp._cli.files.labels import csv_cell


def write_summary(file: BinaryIO, form: str, columns: dict[str, Any]) -> None:
    if form == "parquet":
        import pyarrow as pa
        from pyarrow import parquet

        typed = {
            n: pa.array(c, pa.string() if c.dtype == object else None) for n, c in columns.items()
        }
        parquet.write_table(pa.table(typed), file)
        return
    file.write(f"{','.join(map(csv_cell, columns))}\n".encode())
    texts = [map(csv_cell if c.dtype == object else str, c.tolist()) for c in columns.values()]
    file.writelines(f"{','.join(row)}\n".encode() for row in zip(*texts, strict=True))
