"""The files that a script may read: an upload's own, or the disk's for a user's own master."""

import io
import posixpath
import re
import stat
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import Protocol

from app.documents.text import marked_encoding, quoted, refusal
from app.formats.opendss.findings import listing

MOST_ENTRIES = 20_000
MOST_BYTES = 128 * 2**20
LONE_FILE = "upload.dss"
_ABSOLUTE = re.compile(r"/|[A-Za-z]:")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_UTF8_NAME = 0x800
_ENCRYPTED = 0x1


class BadReference(Exception):
    """A reference to a file or folder that cannot be followed. The text says why."""


class MissingFile(BadReference):
    """A reference that is allowed, but names nothing."""


class Files(Protocol):
    def locate(self, folder: str, reference: str) -> str:
        """Return the path that `reference` means from `folder`, whether or not it exists."""

    def find(self, path: str) -> str:
        """Return the file at a located path, under its true spelling."""

    def read(self, path: str) -> bytes:
        """Return the bytes of a file that was found."""


class Upload:
    """A zip archive or one script. Nothing is unpacked under a name that the upload chose."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._archive = _open_archive(data) if data.startswith(b"PK") else None
        self._entries = _entries(self._archive) if self._archive else {}
        self.paths = list(self._entries) if self._archive else [LONE_FILE]
        self._spellings: dict[str, list[str]] = {}
        for path in self.paths:
            self._spellings.setdefault(_folded(path), []).append(path)

    @property
    def is_archive(self) -> bool:
        return self._archive is not None

    def locate(self, folder: str, reference: str) -> str:
        forward = reference.replace("\\", "/")
        path = posixpath.normpath(posixpath.join(folder, forward))
        if _leaves(forward if _ABSOLUTE.match(forward) else path):
            raise BadReference(
                f"{quoted(reference, 200)} is outside the upload. Send a zip that holds every "
                "file of the circuit, and refer to them by relative paths."
            )
        return path

    def find(self, path: str) -> str:
        spellings = self._spellings.get(_folded(path), [])
        hint = "" if self._archive else " Send a zip that holds every file of the circuit."
        return _one_spelling(path, spellings, f"is not in the upload.{hint}")

    def read(self, path: str) -> bytes:
        if self._archive is None:
            return self._data
        entry = self._entries[path]
        try:
            with self._archive.open(entry) as stream:
                # With a size, an entry that lies about its own is never inflated past it.
                return stream.read(entry.file_size + 1)
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError):
            raise refusal(f"{quoted(path, 200)} is damaged in the zip. Pack it again.") from None


class Disk:
    """The user's own files, wherever the master points."""

    def locate(self, folder: str, reference: str) -> str:
        return (Path(folder) / reference.replace("\\", "/")).as_posix()

    def find(self, path: str) -> str:
        found = Path(Path(path).anchor)
        try:
            for part in Path(path).parts[1:]:
                if not (found / part).exists():
                    names = [p.name for p in found.iterdir() if _folded(p.name) == _folded(part)]
                    part = _one_spelling(path, names, "does not exist.")
                found /= part
            if not found.is_file():
                raise MissingFile(f"{quoted(path, 200)} is not a file.")
        except OSError as error:
            raise MissingFile(f"{quoted(path, 200)} cannot be read: {error.strerror}.") from None
        return found.resolve().as_posix()

    def read(self, path: str) -> bytes:
        try:
            with Path(path).open("rb") as stream:
                data = stream.read(MOST_BYTES + 1)
        except OSError as error:
            raise refusal(f"{quoted(path, 200)} cannot be read: {error.strerror}.") from None
        if len(data) > MOST_BYTES:
            raise refusal(f"{quoted(path, 200)} is larger than {MOST_BYTES >> 20} MiB.")
        return data


def as_text(data: bytes) -> tuple[str, bool]:
    """Return a file's text with plain line ends, and whether Windows-1252 had to be assumed."""
    try:
        text, assumed = data.decode(marked_encoding(data) or "utf-8"), False
    except UnicodeDecodeError:
        # Byte by byte, because a UTF-8 file may have had one comment edited in an old editor.
        text, assumed = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    # Joined files carry marks in their middle, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00").replace("\xa0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n"), assumed


def _open_archive(data: bytes) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        raise refusal("The zip is damaged or cut short. Pack it again.") from None


def _entries(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    listed = archive.infolist()
    if len(listed) > MOST_ENTRIES:
        raise refusal(f"The zip has {len(listed):,} entries; the limit is {MOST_ENTRIES:,}.")
    if sum(entry.file_size for entry in listed) > MOST_BYTES:
        raise refusal(
            f"The zip unpacks to more than {MOST_BYTES >> 20} MiB. "
            "Leave out results and other files that the circuit does not read."
        )
    entries: dict[str, zipfile.ZipInfo] = {}
    for entry in listed:
        name = _entry_name(entry)
        path = posixpath.normpath(name)
        if fault := "is listed twice" if path in entries else _entry_fault(entry, path):
            raise refusal(f"The zip's entry {quoted(name, 200)} {fault}.")
        from_macos = "__MACOSX" in path.split("/") or posixpath.basename(path).startswith("._")
        if not name.endswith("/") and not from_macos:
            entries[path] = entry
    return entries


def _entry_name(entry: zipfile.ZipInfo) -> str:
    name = entry.filename.replace("\\", "/")
    if entry.flag_bits & _UTF8_NAME:
        return name
    try:
        # Many packers write UTF-8 without saying so.
        return name.encode("cp437").decode("utf-8")
    except UnicodeError:
        return name


def _entry_fault(entry: zipfile.ZipInfo, path: str) -> str | None:
    if _leaves(path):
        return "points outside the archive"
    if stat.S_ISLNK(entry.external_attr >> 16):
        return "is a symbolic link. Pack the file itself"
    if entry.flag_bits & _ENCRYPTED:
        return "is encrypted. Pack it without a password"
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return "uses an unusual compression. Pack it with Deflate"
    return None


def _leaves(path: str) -> bool:
    return bool(_ABSOLUTE.match(path)) or path.split("/")[0] == ".."


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def _one_spelling(path: str, spellings: list[str], if_missing: str) -> str:
    if path in spellings:
        return path
    if not spellings:
        raise MissingFile(f"{quoted(path, 200)} {if_missing}")
    if len(spellings) > 1:
        raise BadReference(f"{quoted(path, 200)} could mean any of {listing(spellings)}.")
    return spellings[0]
