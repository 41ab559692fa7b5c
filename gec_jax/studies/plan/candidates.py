"""--candidates: sites that could be built, listed after those that exist. Free of JAX."""

import dataclasses
import logging
from collections.abc import Callable

import numpy as np

from gec_jax.model.places import Attribute, Places
from gec_jax.settings.errors import InputError
from gec_jax.studies.plan.settings import PlanSettings

_log = logging.getLogger("gec_jax")
# These choose or describe rows of --sites that the candidates need not have.
_FOR_SITES_ONLY = ("site_filter", "tier")


def with_candidates(sites: Places, settings: PlanSettings, read: Callable[[PlanSettings], Places | None]) -> Places:
    """The sites and then the candidates, which are `read` in the same way. Every id of the result is different."""
    left_out = {name: None for name in _FOR_SITES_ONLY if name in settings.given}
    try:
        candidates = read(settings.replace(sites=settings.candidates, **left_out))
    except InputError as error:
        raise InputError(
            f"--candidates is read like --sites. {error.with_flags.replace('--sites', '--candidates')}"
        ) from None
    assert candidates is not None
    if sites.degrees != candidates.degrees:
        degrees, planar = ("--sites", "--candidates") if sites.degrees else ("--candidates", "--sites")
        raise InputError(f"{degrees} is in degrees but {planar} is in planar x and y. Give both in one system.")
    ids, taken = tuple(candidates.ids), set(sites.ids)
    if not taken.isdisjoint(ids):
        while not taken.isdisjoint(ids):
            ids = tuple(f"new-{name}" for name in ids)
        _log.info(f"--candidates has ids that --sites has too, so its sites are named like {ids[0]!r:.60}.")
    attributes = {}
    for flag, (values, unit) in sites.attributes.items():
        if candidates.attributes[flag].unit != unit:
            raise InputError(f"{flag} has different units in --sites and --candidates. Give both the same header.")
        new = candidates.attributes[flag].values
        if flag == "--tier-column":
            spelling = {name.casefold(): name for name in values.tolist()}
            new = np.array([spelling.get(name.casefold(), name) for name in new.tolist()], object)
        attributes[flag] = Attribute(np.concatenate([values, new]), unit)
    rows, before = None, sites.file_rows or len(sites)
    if sites.rows is not None and candidates.rows is not None:
        rows = np.concatenate([sites.rows, before + candidates.rows])
    coordinates = np.concatenate([sites.coordinates, candidates.coordinates])
    file_rows = before + (candidates.file_rows or len(candidates))
    return dataclasses.replace(
        sites, coordinates=coordinates, ids=(*sites.ids, *ids), rows=rows, attributes=attributes, file_rows=file_rows
    )
