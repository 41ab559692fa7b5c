"""One function for each command. Keyword arguments are the command's flags: `mark_mean=1.2` is `--mark-mean 1.2`.

Each function checks its settings and reads its files first, and only then loads JAX. A mistake raises
`InputError`. `progress`, if given, is called with a label, the steps done and the steps there are.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from gec_jax.commands.request import prepare
from gec_jax.registry import load

if TYPE_CHECKING:
    from gec_jax.commands.comparison import Comparison, PolicySize
    from gec_jax.commands.simulate import Simulation

Progress = Callable[[str, int, int], None]


def compare(
    *, on_row: "Callable[[PolicySize], None] | None" = None, progress: Progress | None = None, **settings: Any
) -> "Comparison":
    """Find the smallest cache with which each policy reaches a hit rate.

    `policies` lists names, or subclasses of `Policy`. `on_row` is called with each policy's row when it is ready.
    """
    request = prepare("compare", settings, progress)
    return load("commands.compare:run")(request, on_row)


def simulate(policy: Any = None, *, progress: Progress | None = None, **settings: Any) -> "Simulation":
    """Measure the hit rate and the cache sizes of one policy.

    `policy` is a name, a `Policy` object, or a subclass of `Policy` together with `capacity`.
    """
    request = prepare("simulate", {"policy": policy, **settings}, progress)
    return load("commands.simulate:run")(request)
