"""Between policies and the plain parameters that a file holds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gec_jax import registry
from gec_jax.errors import InputError
from gec_jax.marks.base import MarkFamily
from gec_jax.policies.base import Policy

if TYPE_CHECKING:
    from gec_jax.io.parameters import Saved


def restore_policy(saved: "Saved") -> tuple[str, Policy]:
    return saved.policy, registry.POLICIES[saved.policy].load()(**saved.parameters)


def plain_parameters(policy: Policy) -> dict[str, Any]:
    """The policy's fields as names, floats and NumPy arrays."""
    return {
        name: family_name(value) if isinstance(value, MarkFamily) else np.asarray(value, float)[()]
        for name, value in vars(policy).items()
    }


def family_name(marks: str | MarkFamily) -> str:
    for name, entry in registry.MARKS.items():
        if type(registry.mark_family(marks)) is entry.load():
            return name
    raise InputError(f"--out cannot save marks of your own family {type(marks).__name__}. Leave it out, and use .rule.")
