"""A study's finished configurations, one JSON line each, after a line that says which study it is."""

import json
import os
from pathlib import Path
from typing import Any

from fastmatch._version import __version__
from fastmatch.errors import InputError
from fastmatch.simulation.configurations import Configuration

FORMAT = 2
# In format 1 the default was the linear correction, with a variance that widened where the surface was curved.
_FORMER_DEFAULT = "linear, widened"


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def _migrated(record: dict[str, Any]) -> dict[str, Any]:
    """Each line has its own version, since a study can be begun by one and finished by another."""
    if "version" in record:
        return record
    measures = {_FORMER_DEFAULT if name == "default" else name: own for name, own in record["measures"].items()}
    return {**record, "measures": measures, "version": None}


class Checkpoint:
    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self._path = path
        self.finished: dict[str, dict[str, Any]] = {}
        header = {"format": FORMAT, "kind": "fastmatch study", "version": __version__, **settings}
        try:
            stored = path.read_bytes() if path.exists() else b""
            whole = stored[: stored.rfind(b"\n") + 1]  # a kill can leave half a line
            if whole or not _line(header).startswith(stored):
                self._read(whole.splitlines(), header)
            if len(whole) < len(stored):
                os.truncate(path, len(whole))
            if not whole:
                self._append(header)
        except OSError as error:
            raise InputError(f"The checkpoint {str(path)!r} cannot be used: {error.strerror}.") from error

    def _read(self, lines: list[bytes], header: dict[str, Any]) -> None:
        name = repr(str(self._path))
        try:
            stored = json.loads(lines[0])
            if stored["kind"] == header["kind"] and stored["format"] > FORMAT:
                raise InputError(f"The checkpoint {name} has format {stored['format']}. Upgrade fastmatch to read it.")
            for setting, value in header.items():
                if setting not in ("format", "version") and stored[setting] != value:
                    raise InputError(
                        f"The checkpoint {name} was made with {setting}={stored[setting]!r}, not {value!r}. "
                        "Use the same, or name another checkpoint."
                    )
            for record in map(json.loads, lines[1:]):
                self.finished[Configuration(*record["configuration"]).key] = _migrated(record)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{name} is not a study checkpoint, or is damaged. Name another file.") from error

    def _append(self, record: dict[str, Any]) -> None:
        with self._path.open("ab") as file:
            file.write(_line(record))
            file.flush()
            os.fsync(file.fileno())

    def add(self, record: dict[str, Any]) -> None:
        self._append(record)
        self.finished[Configuration(*record["configuration"]).key] = record
