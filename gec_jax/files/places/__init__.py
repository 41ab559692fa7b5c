"""Sites and users."""

from gec_jax.files.places.readers import check_comparable, check_range, places_from_array, read_sites, read_users
from gec_jax.files.places.spec import SiteColumns

__all__ = ["SiteColumns", "check_comparable", "check_range", "places_from_array", "read_sites", "read_users"]
