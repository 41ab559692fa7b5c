"""From the places that a log names to the users at which its requests arise. Free of JAX."""

import dataclasses
import logging
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.files.places.frame import KM_PER_UNIT
from gec_jax.files.places.projection import find_projection
from gec_jax.files.tables.headings import stated_unit
from gec_jax.files.text import listing, quoted
from gec_jax.model.places import Places
from gec_jax.settings.errors import InputError
from gec_jax.settings.nodes import Sites
from gec_jax.settings.tracing import Tracing

if TYPE_CHECKING:
    from gec_jax.files.requests.spool import Trace

_MOST_UNPLACED = 0.1
_log = logging.getLogger("gec_jax")


def locate(trace: "Trace", settings: Tracing, sites: Places | None, users: Places | None) -> tuple["Trace", Places]:
    """The requests that have a known place, and the users at those places, weighted by their requests."""
    columns, site_settings = settings.location_columns, settings.part(Sites)
    if trace.place_labels is None:
        users, user_of_place = _at_coordinates(trace, columns, site_settings, sites)
        unknown, is_part = "lie outside --bbox", site_settings.bbox is not None
    else:
        noun = next(iter(columns))
        users = sites if noun == "site" else users
        assert users is not None
        row_of_id = {name: row for row, name in enumerate(users.ids)}
        user_of_place = np.array([row_of_id.get(label, -1) for label in trace.place_labels], np.int32)
        strangers = [label for label, row in zip(trace.place_labels, user_of_place, strict=True) if row < 0]
        unknown = f"name a {noun} that is not in --{noun}s ({listing(map(quoted, strangers), 3)})"
        selections = ["bbox", "site_filter", "merge_coincident"] if noun == "site" else ["bbox"]
        is_part = bool(site_settings.among(selections))

    place = np.concatenate([records["place"] for records in trace.batches(0, trace.count)])
    user = np.append(user_of_place, -1)[place]
    _report_unplaced(trace.count, int(np.sum(place < 0)), int(np.sum((user < 0) & (place >= 0))), unknown, is_part)
    trace = dataclasses.replace(trace, user_of_place=user_of_place)
    if user.min() < 0:
        trace = trace.only(np.flatnonzero(user >= 0))
    weights = np.bincount(user[user >= 0], minlength=len(users)).astype(float)
    return trace, users.weighted(weights)


def _at_coordinates(
    trace: "Trace", columns: dict[str, str], settings: Sites, sites: Places | None
) -> tuple[Places, NDArray[np.int32]]:
    """A user at each distinct position inside the box, and each position's user or -1."""
    coordinates, degrees = trace.place_coordinates, "lat" in columns
    assert coordinates is not None
    projection = None if degrees else find_projection("--trace", None, settings.site_crs, "--site-crs")
    if projection is not None:
        coordinates, degrees = projection.to_degrees(coordinates), True
    elif not degrees:
        unit = stated_unit(columns["x"]) or settings.unit or "km"
        if unit not in KM_PER_UNIT:
            raise InputError(f"--location has coordinates in {unit}. Convert them to km, m or ft.")
        coordinates = coordinates * KM_PER_UNIT[unit]
    if sites is not None and sites.degrees != degrees:
        kinds = ("degrees", "x=A,y=B") if degrees else ("planar x and y", "lat=A,lon=B")
        raise InputError(f"--location is in {kinds[0]}, but --sites is not. Give --location {kinds[1]}.")

    inside = np.ones(len(coordinates), bool)
    if sites is not None and sites.box is not None:
        low, high = sites.box.min(axis=(0, 1)), sites.box.max(axis=(0, 1))
        is_within = (coordinates >= low) & (coordinates <= high)
        crosses_date_line = degrees and high[0] - low[0] > 180
        inside = is_within[:, 1] & (is_within[:, 0] | crosses_date_line)
    if inside.sum() > limits.MAX_USERS:
        raise InputError(
            f"--location gives {inside.sum():,} distinct positions, and the limit is {limits.MAX_USERS:,}. "
            "Round the coordinates in the log."
        )
    users = Places(coordinates[inside], degrees, tuple(map(str, range(1, inside.sum() + 1))))
    return users, np.where(inside, np.cumsum(inside) - 1, -1).astype(np.int32)


def _report_unplaced(requests: int, blank: int, unknown: int, reason: str, is_part: bool) -> None:
    """Where only a part of the sites or users was asked for, the requests of the others are no fault of the log."""
    problems = [f"{blank:,} have no place"] * bool(blank) + [f"{unknown:,} {reason}"] * bool(unknown)
    if not problems:
        return
    summary = f"--location: of {requests:,} requests, {' and '.join(problems)}."
    if blank + unknown == requests or blank + unknown * (not is_part) > _MOST_UNPLACED * requests:
        raise InputError(f"{summary} That is more than a tenth. Check the column, and the ids or --id-column.")
    _log.log(logging.INFO if is_part and not blank else logging.WARNING, f"{summary} They are left out.")
