"""A study's finished configurations, one JSON line each, after a header that says which study it is.

Lines are only ever appended, and each is forced to the disk. So a study that is killed loses at most its last line.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from fastmatch._version import __version__
from fastmatch.errors import InputError
from fastmatch.simulation.records import Record, StudyOptions, configuration_of

FORMAT = 2
_KIND = "fastmatch study"
# In format 1 the default was the linear correction, with a variance that widened where the surface was curved.
_FORMER_DEFAULT = "linear, widened"


class Checkpoint:
    """The file of one study. It is made if it does not exist, and never changed if it is another's.

    Attributes:
        finished: the records so far, by their configurations' keys.
    """

    def __init__(self, path: Path, study: StudyOptions) -> None:
        self._path = path
        self.finished: dict[str, Record] = {}
        try:
            self._open(study)
        except OSError as error:
            raise InputError(f"The checkpoint {str(path)!r} cannot be used: {error.strerror}.") from error

    def add(self, record: Record) -> None:
        self._append(_line(record))
        self.finished[configuration_of(record).key] = record

    def _open(self, study: StudyOptions) -> None:
        header = _line({"format": FORMAT, "kind": _KIND, "version": __version__, **study._asdict()})
        contents = self._path.read_bytes() if self._path.exists() else b""
        whole_lines = contents[: contents.rfind(b"\n") + 1]  # a kill can leave half a line
        is_unstarted = not whole_lines and header.startswith(contents)
        if not is_unstarted:
            self._read(whole_lines.splitlines(), study)
        if len(whole_lines) < len(contents):
            os.truncate(self._path, len(whole_lines))
        if is_unstarted:
            self._append(header)

    def _read(self, lines: list[bytes], study: StudyOptions) -> None:
        name = repr(str(self._path))
        try:
            header = json.loads(lines[0])
            if header["kind"] == _KIND and header["format"] > FORMAT:
                raise InputError(f"The checkpoint {name} has format {header['format']}. Upgrade fastmatch to read it.")
            for option, value in {"kind": _KIND, **study._asdict()}.items():
                if header[option] != value:
                    raise InputError(
                        f"The checkpoint {name} was made with {option}={header[option]!r}, not {value!r}. "
                        "Use the same, or name another checkpoint."
                    )
            for record in map(json.loads, lines[1:]):
                self.finished[configuration_of(record).key] = _migrated(record)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{name} is not a study checkpoint, or is damaged. Name another file.") from error

    def _append(self, line: bytes) -> None:
        with self._path.open("ab") as file:
            file.write(line)
            file.flush()
            os.fsync(file.fileno())


def _line(record: Mapping[str, object]) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def _migrated(record: Record) -> Record:
    """The record in today's format. Each line has its own, since one version can begin a study and another end it."""
    if "version" in record:
        return record
    measures = {_FORMER_DEFAULT if name == "default" else name: values for name, values in record["measures"].items()}
    return {**record, "measures": measures, "version": None}
