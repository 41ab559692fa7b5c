"""Between policies and what a parameter file holds."""

import numpy as np

from gec_jax.files.parameters import Saved
from gec_jax.model.marks.base import MarkFamily
from gec_jax.model.marks.named import MARKS, mark_family
from gec_jax.policies.adaptive import ADAPTED, AdaptiveGEC
from gec_jax.policies.base import Policy
from gec_jax.policies.named import POLICIES
from gec_jax.settings.base import Values
from gec_jax.settings.errors import InputError


def restore_policy(saved: Saved) -> tuple[str, Policy]:
    return saved.policy, (AdaptiveGEC if saved.is_adaptive else POLICIES[saved.policy])(**saved.parameters)


def plain_parameters(policy: Policy) -> Values:
    """The policy's fields as names, floats and NumPy arrays."""
    fields: Values = {
        name: family_name(v) if isinstance(v, MarkFamily) else v for name, v in vars(policy).items() if v is not None
    }
    if isinstance(policy, AdaptiveGEC):
        ones = np.ones_like(np.atleast_2d(policy.p0)[:1])
        fields |= {name: fields[name] * ones for name in policy.item_parameters}
        fields["offsets"] = fields["offsets"] * np.ones((1, len(ADAPTED)))
    return {name: v if name in ("marks", "tiers", "evenly") else np.asarray(v, float)[()] for name, v in fields.items()}


def family_name(marks: str | MarkFamily) -> str:
    for name, kind in MARKS.items():
        if type(mark_family(marks)) is kind:
            return name
    raise InputError(f"--out cannot save marks of your own family {type(marks).__name__}. Leave it out, and use .rule.")
