import logging
import zipfile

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


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a few hundred rows as many blocks as millions would be."""
    monkeypatch.setattr("gec_jax.files.source.CHUNK_BYTES", 2**11)


@pytest.fixture
def zipped(tmp_path):
    """Writes an archive of the members given by name, and returns the path."""

    def _zipped(members, name="input.zip"):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, content in members.items():
                archive.writestr(member, content)
        return tmp_path / name

    return _zipped
