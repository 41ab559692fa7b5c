"""The core can be read by itself."""

import sys
from pathlib import Path

import counting
import jax
import pytest

import gec_jax

PACKAGE = Path(gec_jax.__file__).parent


def files_run_by(work):
    seen = set()
    sys.setprofile(lambda frame, event, _: event == "call" and seen.add(frame.f_code.co_filename))
    try:
        work()
    finally:
        sys.setprofile(None)
    return sorted(str(Path(name).relative_to(PACKAGE)) for name in seen if Path(name).is_relative_to(PACKAGE))


@pytest.mark.tiny
def test_one_realization_runs_through_at_most_ten_files():
    policy, scenario = gec_jax.policies.GEC(1.2), {"side": 40, "items": 8}
    sampler = gec_jax.sampler(policy, **scenario)
    with counting.recording() as calls:
        gec_jax.simulate(policy, **scenario, realizations=24)
    jax.clear_caches()

    def hit(key, hit_rate=gec_jax.hit_rate):
        drawn = sampler.sample(key)
        return hit_rate(policy.place(key, drawn.network), drawn.users)

    for work in (lambda: jax.eval_shape(hit, jax.random.key(0)), lambda: [call.traced() for call in calls[:5]]):
        files = files_run_by(work)
        assert "core/gec.py" in files and len(files) <= 10, files
