"""What column names usually mean."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """The words of a name without case, accents or punctuation: siteID, SITE_ID and Site id are alike."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name[:200]) if unicodedata.category(c)[0] != "M")
    return tuple(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold()))


def _set(names: str) -> frozenset[str]:
    return frozenset("".join(words(name)) for name in names.split())


# These also mean width and length.
_VAGUE_LAT = _set("szerokość šířka szélesség breedte πλάτος عرض العرض רוחב")
_VAGUE_LON = _set("długość délka hosszúság lengte μήκος طول الطول אורך")
AXES = {
    "lat": _VAGUE_LAT
    | _set(
        "lat lats latitude latitudes lattitude latitud latitudine latitudo breite breitengrad breedtegraad breddgrad "
        "breddegrad leveysaste enlem lintang широта"
    ),
    "lon": _VAGUE_LON
    | _set(
        "lon lons lng long longitude longitudes longtitude longitud longitudine longitudo lange laenge langengrad "
        "laengengrad lengtegraad längdgrad lengdegrad længdegrad pituusaste boylam bujur долгота довгота"
    ),
    "x": _set("x xcoord xcoordinate xpos coordx posx easting eastings east rechtswert utmx utme"),
    "y": _set("y ycoord ycoordinate ypos coordy posy northing northings north hochwert utmy utmn"),
}
# Looked for anywhere in a name, since their scripts join words or split them.
_AXIS_PHRASES = {
    "lat": _set("纬度 緯度 北緯 北纬 위도 vĩ_độ ละติจูด अक्षांश অক্ষাংশ"),
    "lon": _set("经度 経度 經度 東経 东经 경도 kinh_độ ลองจิจูด ลองติจูด देशांतर देशान्तर দ্রাঘিমা"),
}
_UNITS = {
    "km": _set("km kilometres kilometers"),
    "m": _set("m metre metres meter meters"),
    "ft": _set("ft feet foot"),
    "mi": _set("mi mile miles"),
}
_DEGREES = _set("deg degree degrees dd wgs 4326 gps")
_FILLER = _DEGREES.union(_set("84 dec decimal coord coordinate pos position in"), *_UNITS.values())
_FUSED = re.compile(
    r"(?:[xy]|(site|station|cell|geo|gps|dec|decimal))?(latitude|longitude|lat|long|lon|lng)(dd|dec|deg|wgs)?"
)
RANGE_WORDS = _set("range radius reach")
_RANGE_FILLER = _set("coverage cell site radio service signal max maximum nominal in").union(*_UNITS.values())
_SITES = _set("site station node antenna ant tower bs cell user")
_WEIGHTS = _set("weight weights w demand requests traffic load population pop users count subscribers")
_WEIGHT_FILLER = _set("total tot sum avg mean est estimate peak per day daily hour month mb gb tb mbps gbps erl erlang")
_NOT_AMOUNTS = _set("id code rank year date class type change growth error")
_PEOPLE = _set(
    "population populations pop popn totpop inhabitants residents people persons einwohner einwohnerzahl bevölkerung "
    "habitants habitantes población população popolazione abitanti inwoners ludność nüfus penduduk население "
    "人口 总人口 総人口 人口数 인구 인구수 السكان जनसंख्या"
)
_REQUEST_COUNTS = _set(
    "count counts cnt n views viewcount pageviews hits requests reqs freq frequency popularity weight "
    "weights downloads plays playcount streams clicks visits accesses demand aufrufe vues visualizaciones "
    "visualizações просмотры 播放量 次数 再生回数 조회수"
)
_COUNTS = _REQUEST_COUNTS | _set("visitors likes probability prob share percent total")
_COUNT_FILLER = _set("num number no of total sum daily hourly unique page request view play download access click op")
_ITEMS = _set(
    "item items itemid name title article page url uri path key object obj objectid content contentid video "
    "videoid file filename movie movieid film song track resource asset product request id"
)
_ORDER = _set("rank ranks ranking index row unnamed time timestamp ts date datetime day hour month year")
_DETAILS = _set("size bytes length duration user client session ip status code latency ttl version")
_SIZES = _set("size bytes filesize kb mb gb kib mib gib")
_MEASURES = _set("size bytes byte kb mb gb length duration latency ms seconds retry retries error errors")
_TIMES = _set("time timestamp ts t date datetime epoch unixtime msec")
_TIME_FILLER = _set(
    "unix utc local iso 8601 event access arrival stamp s sec seconds ms us ns min minutes h hours days"
)
_CLIENTS = ("client", "remote", "c", "", "user", "u", "subscriber", "viewer", "device", "ue", "session")
_TOTALS = _set(
    "total totals sum subtotal overall gesamt insgesamt summe gesamtsumme gesamtergebnis totale totaal totaux somme "
    "suma soma razem ogółem toplam jumlah celkem итого всего 合计 合計 总计 總計 総計 합계 총계 المجموع الإجمالي कुल"
)
_DISTINCTIVE = _PEOPLE | _COUNTS - {"n"} | _set("название наименование имя заголовок 名称 标题 名前 이름")


def leaf(name: str) -> str:
    """The innermost key of a nested one."""
    return name.rpartition(".")[2]


def axis(name: str) -> tuple[str, bool] | None:
    """Which of lat, lon, x and y a name means, and whether it says nothing else, unlike `lat_error`."""
    parts = {part for word in words(name) for part in _unfused(word)}
    if not name.isascii():
        joined = "".join(words(name))
        found = [kind for kind, phrases in _AXIS_PHRASES.items() if any(phrase in joined for phrase in phrases)]
        if found:
            return (found[0], joined in _AXIS_PHRASES[found[0]]) if len(found) == 1 else None
    for kind, names in AXES.items():
        if parts & names and len(parts) <= 6:
            if kind == "lat" and parts & AXES["lon"]:
                return None
            plain = parts <= names | _FILLER
            if kind in ("x", "y") and plain and parts & _DEGREES and stated_unit(name) is None:
                return {"x": "lon", "y": "lat"}[kind], False
            return kind, plain
    return None


def is_vague_axis(name: str) -> bool:
    return len(words(name)) == 1 and words(name)[0] in _VAGUE_LAT | _VAGUE_LON


def _unfused(word: str) -> tuple[str, ...]:
    """`sitelat` as site and lat, and `LONDEC` as lon and dec."""
    fused = _FUSED.fullmatch(word)
    return tuple(filter(None, fused.groups())) if fused else (word,)


def stated_unit(name: str) -> str | None:
    """The unit in a name such as `x_m` or `Easting (ft)`."""
    return next((unit for unit, names in _UNITS.items() if names.intersection(words(name)[1:])), None)


def stated_bytes(name: str) -> str | None:
    """The unit in a name such as `size_kb` or `Size (MiB)`, as `gec_jax.settings.units.BYTE_UNITS` spells it."""
    for word in words(name):
        unit = re.fullmatch(r"([kmgt])(?:(i)(?:bi)?|ilo|ega|iga|era)?(?:b|o|bytes?|octets?)", word)
        if unit and word != "to":
            return f"{unit[1]}{unit[2] or ''}b"
    return None


def is_range(name: str) -> bool:
    """Whether a name says how far a site is heard and nothing else, unlike `error_radius`."""
    parts = set(words(leaf(name)))
    return not RANGE_WORDS.isdisjoint(parts) and parts <= RANGE_WORDS | _RANGE_FILLER


def names_a_grid(name: str) -> bool:
    """Whether the unit in a name is that of a grid's cells, as in `x_mp_1km`."""
    return re.search(r"(?<![a-z\d])(1|2|5|25|125)0* ?k?m(?![a-z])", name.lower()) is not None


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


def weight_rank(name: str) -> int | None:
    """How surely a column holds weights, from 0 for `weight` to 3 for `bus_count`, or None."""
    parts = words(name)
    subject = {word for word in parts if not word.isdigit()} - _WEIGHT_FILLER
    is_amount = not _WEIGHTS.isdisjoint(parts[-1:])
    tests = (
        parts in (("weight",), ("weights",)),
        is_amount and subject <= _WEIGHTS,
        (is_amount and parts[-1] != "count")
        or (
            (parts[:2] == ("tot", "p") or not _PEOPLE.isdisjoint(parts) or (bool(subject) and subject <= _WEIGHTS))
            and _NOT_AMOUNTS.isdisjoint(parts)
        ),
        is_amount,
    )
    return tests.index(True) if any(tests) else None


def is_count(name: str) -> bool:
    parts = words(name)
    subject = parts[: parts.index("per")] if "per" in parts else parts
    if not _MEASURES.isdisjoint(subject) or ("time" in subject and "all" not in subject and "total" in subject):
        return False
    return not _COUNTS.isdisjoint(subject) and (_ORDER | _DETAILS | {"id"}).isdisjoint(subject[-1:])


def counts_requests(name: str) -> bool:
    """Whether a name says a count of requests and nothing else, unlike `cache_hits` or `likes`."""
    parts = {word for word in words(name) if not word.isdigit()}
    return not _REQUEST_COUNTS.isdisjoint(parts) and parts <= _REQUEST_COUNTS | _COUNT_FILLER


def is_weight(name: str) -> bool:
    """Whether a column says how popular items are without counting their requests."""
    return not {"weight", "weights", "probability", "prob", "share", "percent"}.isdisjoint(words(name)) or "%" in name


def is_item(name: str) -> bool:
    parts = words(leaf(name)) if len(words(leaf(name))) > 1 else words(name)
    if len(parts) > 3 or parts == ("request", "id") or not _DETAILS.isdisjoint(parts):
        return False
    return not _ITEMS.isdisjoint(parts[-1:]) and (parts[-1] != "id" or _ITEMS.issuperset(parts))


def describes_a_request(name: str) -> bool:
    return not _MEASURES.isdisjoint(words(name)) or client_rank(name) is not None


def is_address(name: str) -> bool:
    """Whether a column holds what a web request asked for."""
    parts = words(name)
    return parts[-1:] in (("url",), ("uri",), ("path",)) and {"referer", "referrer", "log", "file"}.isdisjoint(parts)


def is_time(name: str) -> bool:
    parts = set(words(name))
    return not _TIMES.isdisjoint(parts) and parts <= _TIMES | _TIME_FILLER


def client_rank(name: str) -> int | None:
    """How well a column tells who asked, from 0 for `client`, or None if it does not."""
    who = re.sub(r"^request|(id|ip|addr|address|host|name)+$", "", "".join(words(name)))
    is_bare = who in ("", "c", "u") and "".join(words(name)) not in ("ip", "ipaddress", "cip", "uid")
    return _CLIENTS.index(who) if who in _CLIENTS and not is_bare else None


def is_size(name: str) -> bool:
    return not _SIZES.isdisjoint(words(name)) or words(name) == ("content", "length")


def is_in_bytes(name: str) -> bool:
    """Whether a size is in bytes or a multiple of them, as far as its heading tells."""
    return {"bit", "bits", "kbit", "mbit", "blocks", "sectors"}.isdisjoint(words(name))


def is_order(name: str) -> bool:
    """Whether a column only orders the rows, as a rank or a time does."""
    return not _ORDER.isdisjoint(words(name))


def is_total(name: str) -> bool:
    return mentions_total(name) and len(set(words(name)) - {"grand", "general"}) == 1


def mentions_total(name: str) -> bool:
    return not _TOTALS.isdisjoint(words(name))


@lru_cache(maxsize=4096)
def is_known(name: str) -> bool:
    """Whether a name has a meaning here that wrongly decoded text would not have by chance."""
    return (axis(name) or "x")[0] in ("lat", "lon") or any(word in _DISTINCTIVE for word in words(name))


def is_detail(name: str) -> bool:
    """Whether a column describes a request, as its size or its user does, and so is no count."""
    return not (_DETAILS | {"id"}).isdisjoint(words(name))
