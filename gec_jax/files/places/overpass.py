"""OpenStreetMap's elements, as Overpass answers with them, as GeoJSON features."""

from gec_jax.files.json_text import Json, member

_CORNERS = (("min", "min"), ("max", "min"), ("max", "max"), ("min", "max"))


def overpass_features(elements: list[Json]) -> list[Json]:
    """Each element once, without the untagged ones that only outline another."""
    known: dict[str, Json] = {}
    for number, element in enumerate(elements):
        key = f"{member(element, 'type')}/{member(element, 'id')}" if member(element, "id") is not None else str(number)
        known[key] = known[key] if member(known.get(key), "tags") else element
    parts = {f"node/{node}" for element in elements for node in _entries(element, "nodes")}
    parts |= {f"{member(m, 'type')}/{member(m, 'ref')}" for element in elements for m in _entries(element, "members")}
    return [
        {"id": member(element, "id"), "geometry": _geometry(element, known), "properties": member(element, "tags")}
        for key, element in known.items()
        if key not in parts or member(element, "tags")
    ]


def _geometry(element: Json, known: dict[str, Json]) -> Json:
    corners = _entries(element, "geometry") or [known.get(f"node/{node}") for node in _entries(element, "nodes")]
    centre, box = member(element, "center"), member(element, "bounds")
    if not centre and len(corners) > 1 and all(corners):
        return {"type": "LineString", "coordinates": list(map(_position, corners))}
    if not centre and box:
        ring: Json = [[member(box, f"{x}lon"), member(box, f"{y}lat")] for x, y in _CORNERS]
        return {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Point", "coordinates": _position(centre or element)}


def _entries(value: Json, key: str) -> list[Json]:
    return found if isinstance(found := member(value, key), list) else []


def _position(value: Json) -> Json:
    return [member(value, "lon"), member(value, "lat")]
