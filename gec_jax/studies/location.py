"""From the places that a log names to the users at which its requests arise. Free of JAX."""

import dataclasses
import logging
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from gec_jax import limits
from gec_jax.core.errors import InputError
from gec_jax.files.columns import stated_unit
from gec_jax.files.notations import find_names
from gec_jax.files.output import listing, quoted
from gec_jax.files.places.spec import KM_PER_UNIT, find_projection
from gec_jax.model.places import Places
from gec_jax.settings.nodes import Sites
from gec_jax.settings.scenario import Tracing

if TYPE_CHECKING:
    from gec_jax.files.requests import Trace

_MOST_UNPLACED = 0.1
_log = logging.getLogger("gec_jax")


def locate(
    trace: "Trace", settings: Tracing, sites: Places | None, users: Places | None, candidates: int
) -> tuple["Trace", Places]:
    """The requests that have a known place, and the users at those places, weighted by their requests.

    No request arises at the `candidates`, which are the last of the sites.
    """
    columns, site_settings = settings.location_columns, settings.part(Sites)
    place = np.concatenate([records["place"] for records in trace.batches(0, trace.count)])
    no_fix = np.zeros(len(place), bool)
    noun, remedy, is_part = next(iter(columns)), "Check the columns.", site_settings.bbox is not None
    if trace.place_labels is None:
        users, user_of_place = _at_coordinates(trace, columns, site_settings, sites)
        unknown = "lie outside --bbox"
        # Receivers write 0, 0 where they have no fix. That is at sea, so it is a place only beside a site.
        if sites is not None and sites.degrees and np.abs(sites.coordinates).max(axis=1).min() > 1:
            no_fix = np.isin(place, np.flatnonzero(~np.any(trace.place_coordinates, axis=1)))
    else:
        users = sites if noun == "site" else users
        assert users is not None
        user_of_place = find_names(
            trace.place_labels, users.ids[: len(users) - candidates * (noun == "site")], users.aliases
        )
        strangers = listing((quoted(trace.place_labels[row]) for row in np.flatnonzero(user_of_place < 0)), 3)
        # A user's id may be an address, which a report must not repeat.
        unknown = f"name a {noun} that is not in --{noun}s" + f" ({strangers})" * (noun == "site")
        flag = "--id-column" if noun == "site" else "--user-id-column"
        remedy = f"The log has {strangers or 'blanks'}, and --{noun}s has {quoted(users.ids[0])}. Check it, and {flag}."
        is_part |= noun == "site" and bool(site_settings.site_filter)

    user = np.where(no_fix, -1, np.append(user_of_place, -1)[place])
    blank, unknown_count = int(np.sum(place < 0)), int(np.sum((user < 0) & (place >= 0) & ~no_fix))
    problems = {"have no place": blank, "have latitude and longitude both 0": int(no_fix.sum()), unknown: unknown_count}
    if summary := " and ".join(f"{count:,} {problem}" for problem, count in problems.items() if count):
        summary = f"--location: of {trace.count:,} requests, {summary}."
        # Where only a part of the sites or users was asked for, the requests of the others are no fault of the log.
        faulty = blank + unknown_count * (not is_part)
        if user.max() < 0 or faulty > _MOST_UNPLACED * trace.count:
            raise InputError(f"{summary} That is more than a tenth. {remedy}")
        _log.log(logging.WARNING if faulty or no_fix.any() else logging.INFO, f"{summary} They are left out.")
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
