"""--candidates: sites that could be built, listed after those that exist. Free of JAX."""

import dataclasses
import functools
import logging

import numpy as np

from gec_jax.core.errors import InputError
from gec_jax.files.source import FileOptions
from gec_jax.model.places import Attribute, Places
from gec_jax.settings.planning import PlanSettings
from gec_jax.studies.request import Request, prepare, sites_of

_log = logging.getLogger("gec_jax")
# These choose or describe rows of --sites that the candidates need not have.
_FOR_SITES_ONLY = ("site_filter", "tier")


def read(settings: PlanSettings) -> Request[PlanSettings]:
    return prepare(settings, more_sites=functools.partial(_with_candidates, settings))


def _with_candidates(settings: PlanSettings, sites: Places, files: FileOptions) -> Places:
    """The sites and then the candidates, which are read in the same way. Every id of the result is different."""
    if settings.candidates is None:
        return sites
    left_out = {name: None for name in _FOR_SITES_ONLY if name in settings.given}
    try:
        candidates = sites_of(settings.replace(sites=settings.candidates, **left_out), files)
    except InputError as error:
        raise InputError(
            f"--candidates is read like --sites. {error.with_flags.replace('--sites', '--candidates')}"
        ) from None
    assert candidates is not None
    if sites.attributes.keys() != candidates.attributes.keys():
        raise InputError(
            "Only one of --sites and --candidates has a column of ranges. Add it to the other, or give --range."
        )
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
