"""Sites and users."""

from gec_jax.files.places.readers import check_comparable, check_range, places_from_array, read_sites, read_users

__all__ = ["check_comparable", "check_range", "places_from_array", "read_sites", "read_users"]
