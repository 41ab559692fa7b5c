"""The mark families, by their names in `settings.names`."""

from gec_jax.model.marks.base import MarkFamily
from gec_jax.model.marks.families import Fixed, Lognormal, Uniform, Weibull
from gec_jax.model.marks.gamma import Gamma
from gec_jax.settings.errors import InputError, suggestion

MARKS: dict[str, type[MarkFamily]] = {
    "gamma": Gamma,
    "fixed": Fixed,
    "lognormal": Lognormal,
    "weibull": Weibull,
    "uniform": Uniform,
}


def mark_family(marks: str | MarkFamily) -> MarkFamily:
    """The family of that name; a family itself is passed through."""
    if not isinstance(marks, str):
        return marks
    if marks not in MARKS:
        raise InputError(f"--marks: there is no family {marks!r}. {suggestion(marks, MARKS)}")
    return MARKS[marks]()
