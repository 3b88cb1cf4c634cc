"""What a Parquet file says about its columns of geometry.

There are three conventions: GeoParquet's metadata, GeoArrow's extension types, and Parquet's own
GEOMETRY and GEOGRAPHY types.
"""

import json
import re
from functools import cache
from typing import Any, NamedTuple

from gpu_dbscanpp._cli.files import geometry

_DEFAULT_SYSTEM = "OGC:CRS84"
"""Longitude and latitude, unless GeoParquet or Parquet names another."""


class Geometry(NamedTuple):
    encoding: str
    """In lower case: "wkb", "point", "polygon" and so on."""
    in_degrees: bool = False
    secondary: bool = False
    """GeoParquet names another column as the primary one."""
    native: dict[str, Any] | None = None
    """For a column of Parquet's own types, its description in GeoArrow's terms."""


def declared(file: Any) -> dict[str, Geometry]:
    """By the column's name. Where a file follows several conventions, GeoParquet's prevails."""
    found: dict[str, Geometry] = {}
    for field in file.schema_arrow:
        facts = field.metadata or {}
        kind = getattr(
            field.type, "extension_name", facts.get(b"ARROW:extension:name", b"").decode()
        )
        if kind.startswith("geoarrow.") and kind != "geoarrow.wkt":
            system = json.loads(facts.get(b"ARROW:extension:metadata") or "{}").get("crs")
            found[field.name] = Geometry(kind.removeprefix("geoarrow."), _is_geographic(system))
    stored = file.metadata.metadata or {}
    for column in file.schema:
        if str(column.logical_type).startswith(("Geometry", "Geography")):
            facts = json.loads(column.logical_type.to_json())
            native = {"crs": facts.get("crs") or _DEFAULT_SYSTEM}
            if facts["Type"] == "Geography":
                native["edges"] = facts.get("algorithm", "spherical")
            system = native["crs"]
            if isinstance(system, str) and system.startswith("projjson:"):
                system = stored.get(system.removeprefix("projjson:").encode(), b"").decode()
            in_degrees = "edges" in native or _is_geographic(system)
            found[column.path] = Geometry("wkb", in_degrees, native=native)
    if text := stored.get(b"geo"):
        try:
            geo = json.loads(text)
            for name, facts in geo["columns"].items():
                found[name] = Geometry(
                    str(facts.get("encoding")).lower(),
                    _is_geographic(facts.get("crs", _DEFAULT_SYSTEM)),
                    geo.get("primary_column") in geo["columns"].keys() - {name},
                    found[name].native if name in found else None,
                )
        except (LookupError, TypeError, AttributeError) as error:
            raise OSError("its GeoParquet metadata lists no columns") from error
    return found


def undeclared(values: Any) -> Geometry | None:
    """Databases export well-known binary as plain bytes, with no metadata."""
    if not re.fullmatch(r"(large_)?binary(_view)?", str(values.type)):
        return None
    first = values.drop_null()[:20].to_pylist()
    return Geometry("wkb") if first and all(geometry.is_text(b.hex()) for b in first) else None


def _is_geographic(system: object) -> bool:
    """Of a coordinate system as PROJJSON (parsed or not), as WKT, or as an authority's code."""
    if isinstance(system, str) and system.startswith("{"):
        system = json.loads(system)
    name = system.get("type") if isinstance(system, dict) else system
    return bool(re.match(r"GeographicCRS$|OGC:CRS84$|(EPSG:|srid:)?4326$|GEOGC", str(name)))


@cache
def _extension_type() -> type:
    """pyarrow reads Parquet's own types as plain bytes, and writes them only from this one."""
    import pyarrow as pa

    class WellKnownBinary(pa.ExtensionType):
        def __init__(self, storage: Any, description: bytes) -> None:
            self._description = description
            super().__init__(storage, "geoarrow.wkb")

        def __arrow_ext_serialize__(self) -> bytes:
            return self._description

        @classmethod
        def __arrow_ext_deserialize__(cls, storage: Any, description: bytes) -> "WellKnownBinary":
            return cls(storage, description)

    return WellKnownBinary


def with_types(batch: Any, geometries: dict[str, Geometry]) -> Any:
    """`batch`, with each column of Parquet's own types ready to be written as such."""
    import pyarrow as pa

    for at, field in enumerate(batch.schema):
        native = geometries[field.name].native if field.name in geometries else None
        if native and not isinstance(field.type, pa.BaseExtensionType):
            kind = _extension_type()(field.type, json.dumps(native).encode())
            others = {k: v for k, v in (field.metadata or {}).items() if b"ARROW:ext" not in k}
            typed = pa.field(field.name, kind, field.nullable, others)
            batch = batch.set_column(at, typed, kind.wrap_array(batch[at]))
    return batch
