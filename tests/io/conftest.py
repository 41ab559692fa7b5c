import logging

import pytest


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes, exactly as given, and returns the path."""

    def _write(content, name="input.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return _write


@pytest.fixture
def notes(caplog, monkeypatch):
    """The captured notes and warnings, however an earlier command left the logger."""
    monkeypatch.setattr(logging.getLogger("gec_jax"), "propagate", True)
    caplog.set_level(logging.INFO, logger="gec_jax")
    return caplog
