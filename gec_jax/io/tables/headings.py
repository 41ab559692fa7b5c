"""What column names usually mean."""

import re
import unicodedata
from functools import lru_cache


def _set(names: str) -> frozenset[str]:
    return frozenset(names.split())


AXES = {
    "lat": _set("lat lats latitude latitudes lattitude latitud latitudine breite breitengrad 纬度 緯度 широта"),
    "lon": _set(
        "lon lons lng long longitude longitudes longtitude longitud longitudine lange laenge langengrad "
        "laengengrad 经度 経度 долгота"
    ),
    "x": _set("x xcoord xcoordinate xpos coordx posx easting eastings east rechtswert utmx utme"),
    "y": _set("y ycoord ycoordinate ypos coordy posy northing northings north hochwert utmy utmn"),
}
_UNITS = {
    "km": _set("km kilometres kilometers"),
    "m": _set("m metre metres meter meters"),
    "ft": _set("ft feet foot"),
}
_DEGREES = _set("deg degree degrees dd wgs 4326 gps")
_FILLER = _DEGREES.union(_set("84 dec decimal coord coordinate pos position in"), *_UNITS.values())
_FUSED = re.compile(
    r"(?:[xy]|(site|station|cell|geo|gps|dec|decimal))?(latitude|longitude|lat|long|lon|lng)(dd|dec|deg|wgs)?"
)
_SITES = _set("site station node antenna ant tower bs cell user")
_WEIGHTS = _set("weight weights w demand requests traffic load population pop users count subscribers")
_COUNTS = _set(
    "count counts cnt n views viewcount pageviews hits requests reqs freq frequency popularity weight "
    "weights downloads plays playcount streams clicks visits visitors accesses likes probability prob share "
    "percent total demand"
)
_ITEMS = _set(
    "item items itemid name title article page url uri path key object obj objectid content contentid video "
    "videoid file filename movie movieid film song track resource asset product request id"
)
_ORDER = _set("rank ranks ranking index row unnamed time timestamp ts date datetime day hour month year")
_DETAILS = _set("size bytes length duration user client session ip status code latency ttl version")


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words of a name without case, accents or punctuation: siteID, SITE_ID and Site id are alike."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name[:200]) if not unicodedata.combining(c))
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold()))


def axis(name: str) -> tuple[str, bool] | None:
    """Which of lat, lon, x and y a name means, and whether it says nothing else, unlike `lat_error`."""
    parts = {part for word in words(name) for part in _unfused(word)}
    for kind, names in AXES.items():
        if parts & names and len(parts) <= 6:
            if kind == "lat" and parts & AXES["lon"]:
                return None
            plain = parts <= names | _FILLER
            if kind in ("x", "y") and plain and parts & _DEGREES and stated_unit(name) is None:
                return {"x": "lon", "y": "lat"}[kind], False
            return kind, plain
    return None


def _unfused(word: str) -> tuple[str, ...]:
    """`sitelat` as site and lat, and `LONDEC` as lon and dec."""
    fused = _FUSED.fullmatch(word)
    return tuple(filter(None, fused.groups())) if fused else (word,)


def stated_unit(name: str) -> str | None:
    """The unit in a name such as `x_m` or `Easting (ft)`."""
    return next((unit for unit, names in _UNITS.items() if names.intersection(words(name)[1:])), None)


def id_rank(name: str) -> int | None:
    """How well a column names places, from 0 for the best, or None if it does not."""
    parts = words(name)
    joined = "".join(parts)
    tests = (
        joined in ("siteid", "site"),
        joined == "id",
        joined.removesuffix("id") in _SITES,
        "id" in parts or joined in ("fid", "gid", "objectid", "uuid", "identifier"),
        joined.removesuffix("name") in _SITES or joined in ("name", "label", "nom"),
    )
    return tests.index(True) if any(tests) else None


def is_weight(name: str) -> bool:
    return not _WEIGHTS.isdisjoint(words(name)[-1:])


def is_count(name: str) -> bool:
    parts = words(name)
    subject = parts[: parts.index("per")] if "per" in parts else parts
    return not _COUNTS.isdisjoint(subject) and (_ORDER | _DETAILS | {"id"}).isdisjoint(subject[-1:])


def is_item(name: str) -> bool:
    parts = words(name)
    if len(parts) > 3 or parts == ("request", "id") or not _DETAILS.isdisjoint(parts):
        return False
    return not _ITEMS.isdisjoint(parts[-1:]) and (parts[-1] != "id" or _ITEMS.issuperset(parts))


def is_size(name: str) -> bool:
    return not {"size", "bytes", "filesize"}.isdisjoint(words(name))


def is_order(name: str) -> bool:
    """Whether a column only orders the rows, as a rank or a time does."""
    return not _ORDER.isdisjoint(words(name))


def is_total(name: str) -> bool:
    return words(name) in (("total",), ("totals",), ("sum",), ("grand", "total"))


def is_detail(name: str) -> bool:
    """Whether a column describes a request, as its size or its user does, and so is no count."""
    return not (_DETAILS | {"id"}).isdisjoint(words(name))
