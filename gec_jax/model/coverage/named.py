"""The radio models that `--radio` names."""

from collections.abc import Callable
from typing import NamedTuple

from gec_jax.core.errors import InputError
from gec_jax.model.coverage.base import Coverage, Disc
from gec_jax.model.coverage.sinr import SINR
from gec_jax.model.coverage.snr import SNR, Gain


class RadioOptions(NamedTuple):
    """The settings of the named models, with `shadowing` and `threshold` in dB."""

    path_loss: float = 4.0
    fading: str = "none"
    shadowing: float = 0.0
    threshold: float = 0.0
    no_noise: bool = False
    reuse: int = 1


def coverage_of(radio: object, options: RadioOptions) -> Coverage:
    """The model of that name, or the one that was given."""
    if isinstance(radio, str) and radio in MODELS:
        return MODELS[radio](options)
    if not isinstance(radio, Coverage):
        raise InputError(
            f"radio is {radio!r:.60}. Give one of {', '.join(MODELS)}, or an instance of a gec_jax.Coverage."
        )
    return radio


def _snr(options: RadioOptions) -> Coverage:
    gain = Gain.of(options.fading, options.shadowing)
    return SNR(options.path_loss, gain) if gain.is_random else Disc()


def _sinr(options: RadioOptions) -> Coverage:
    gain, threshold = Gain.of(options.fading, options.shadowing), 10 ** (options.threshold / 10)
    return SINR(options.path_loss, gain, threshold, float(not options.no_noise), options.reuse)


MODELS: dict[str, Callable[[RadioOptions], Coverage]] = {"disc": lambda options: Disc(), "snr": _snr, "sinr": _sinr}
