"""What can be refused of a replay once its files are read. Free of JAX."""

from gec_jax import limits
from gec_jax.core.errors import InputError, flag
from gec_jax.replay.requests import Logged, Source
from gec_jax.settings.commands import ReplaySettings
from gec_jax.settings.policy import Refitting
from gec_jax.studies.place_files import check_tables
from gec_jax.studies.request import Request


def check_request(request: Request[ReplaySettings]) -> None:
    settings, saved = request.settings, request.saved
    if settings.policy == "gec-ttl" and saved is not None and (saved.policy != "gec" or saved.is_adaptive):
        raise InputError("--policy gec-ttl takes its marks from a plain gec. Make --params by `gec tune --policy gec`.")
    check_tables(request)
    if (trace := request.trace) is None:
        return
    if settings.policy in ("ttl", "gec-ttl") and settings.ttl != float("inf") and not trace.has_times:
        raise InputError(
            f"--policy {settings.policy} needs the time of each request, but --trace has none. Give --time-column."
        )
    check_refits(settings, trace)


def check_refits(settings: Refitting, source: Source) -> None:
    if source.hours_at(1) is None:
        for name in settings.among(["refit", "memory"]):
            raise InputError(f"{flag(name)} needs the time of each request, but --trace has none. Give --time-column.")
    if settings.refit is None:
        return
    hours = source.hours_at(source.count) or 0.0
    if min(hours / settings.refit, source.count) > limits.MAX_REFITS:
        raise InputError(
            f"--refit {settings.refit:g} over {hours:.4g} hours is {hours / settings.refit:,.0f} placements, and the "
            f"limit is {limits.MAX_REFITS:,}. Raise --refit."
        )
    if settings.refit > hours:
        raise InputError(
            f"--refit is {settings.refit:g} hours, but the requests span only {hours:.4g}, so nothing would ever be "
            "placed. Lower --refit" + ("." if isinstance(source, Logged) else " or --rate, or raise --requests.")
        )
