"""A zip file with checksums: written whole or not at all, and read only if intact."""

import hashlib
import json
import os
import re
import secrets
import shutil
import stat
import struct
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from mtdesign._messages import first_few, show
from mtdesign.design.records.record import RECORD_FORMAT, check_format, understood
from mtdesign.errors import DataError

FILE_FORMAT = 1
MAX_BYTES = 2**31
_MANIFEST, _MAX_MANIFEST = "manifest.json", 2**16
# A large member that unpacks to more than this many times its size is refused unread.
_MAX_RATIO, _SMALL = 100, 2**22
_STATED_FORMAT = re.compile(rb'\{\s*"format_version": (\d{1,9})')


def write_members(path: Path, members: dict[str, bytes], overwrite: bool) -> None:
    """Write beside the target and move into place, so a failure leaves no trace."""
    if sum(map(len, members.values())) > MAX_BYTES:
        raise DataError(
            f"The design needs over {MAX_BYTES >> 30} GiB, more than a design file may "
            "hold. Save design.record and the id, block and arm columns of "
            "design.frame, and reopen them with Design.from_record()."
        )
    if overwrite:
        # A link stays a link, and the file behind it is the one replaced.
        path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {show(str(path.parent))}. Create it first."
        )
    files = {
        name: {"bytes": len(content), "sha256": hashlib.sha256(content).hexdigest()}
        for name, content in members.items()
    }
    manifest = json.dumps({"format_version": FILE_FORMAT, "files": files}, indent=2)
    draft = path.with_name(f".mtdesign-{secrets.token_hex(8)}.tmp")
    old = _replaced_file(path) if overwrite else None
    # Nobody else may open the draft of a private file, even for a moment.
    opener = partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(draft, "xb", opener=opener) as stream:
            if old is not None:
                _copy_access(path, old, draft)
            with zipfile.ZipFile(stream, "w") as archive:
                for name, content in {_MANIFEST: manifest.encode(), **members}.items():
                    # With the default date, equal designs give equal files.
                    entry = zipfile.ZipInfo(name)
                    entry.external_attr = 0o644 << 16
                    archive.writestr(entry, content, _compression(content))
            stream.flush()
            os.fsync(stream.fileno())
        _publish(draft, path, overwrite)
    finally:
        draft.unlink(missing_ok=True)


def _replaced_file(path: Path) -> os.stat_result | None:
    try:
        old = path.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        kind = IsADirectoryError if stat.S_ISDIR(old.st_mode) else FileExistsError
        raise kind(
            f"{show(str(path))} is not an ordinary file, so it was not replaced. Name "
            "a file, as in 'design.zip'."
        )
    return old


def _copy_access(path: Path, old: os.stat_result, draft: Path) -> None:
    """Give the draft the old file's owner, group, mode and access lists, if allowed."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    # Some file systems have no permissions, and the draft then stays private.
    with suppress(OSError):
        shutil.copystat(path, draft)
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        # What one group could read, another should not.
        mode &= ~stat.S_IRWXG
    with suppress(OSError):
        draft.chmod(mode)


def _compression(content: bytes) -> int:
    """Store as it is what would shrink so far that reading would refuse it."""
    if len(content) > _SMALL and len(zlib.compress(content)) * _MAX_RATIO < 2 * len(
        content
    ):
        return zipfile.ZIP_STORED
    return zipfile.ZIP_DEFLATED


def _publish(draft: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            # Unlike a rename, a link fails if another writer got there first.
            os.link(draft, path)
            return
        except OSError:
            # Some file systems have no links.
            if os.path.lexists(path):
                raise FileExistsError(
                    f"{show(str(path))} already exists, and may be the only copy of an "
                    "assignment. Choose another name, or pass overwrite=True."
                ) from None
    os.replace(draft, path)


def read_members(path: Path, names: Sequence[str]) -> dict[str, bytes]:
    """Return the members, having checked their sizes before unpacking any."""
    what = f"The file {show(str(path))}"
    with path.open("rb") as stream, understood(what):
        size = os.fstat(stream.fileno()).st_size
        if size > MAX_BYTES + _SMALL:
            raise too_large(what)
        try:
            with zipfile.ZipFile(stream) as archive:
                # Overstated packed sizes would excuse any unpacked size.
                if sum(entry.compress_size for entry in archive.infolist()) > size:
                    raise ValueError("its members are larger than the file")
                return _checked(archive, names, what)
        except (
            EOFError,
            OSError,
            RuntimeError,
            zipfile.BadZipFile,
            struct.error,
            zlib.error,
        ) as error:
            raise ValueError(error) from error


def _checked(
    archive: zipfile.ZipFile, names: Sequence[str], what: str
) -> dict[str, bytes]:
    entries = archive.infolist()
    if sum(entry.file_size for entry in entries) > MAX_BYTES + _MAX_MANIFEST or any(
        entry.file_size
        > (
            _MAX_MANIFEST
            if entry.filename == _MANIFEST
            else max(_SMALL, _MAX_RATIO * entry.compress_size)
        )
        for entry in entries
    ):
        raise too_large(what)
    if _MANIFEST not in archive.namelist():
        raise KeyError(_MANIFEST)
    manifest = json.loads(_unpacked(archive, _MANIFEST))
    check_format(manifest["format_version"], FILE_FORMAT, what)
    if sorted(archive.namelist()) != sorted([_MANIFEST, *names]):
        raise ValueError(
            f"it holds {first_few(archive.namelist())}, and not "
            f"{first_few([_MANIFEST, *names])}"
        )
    members = {}
    for name in names:
        listed, size = manifest["files"][name], archive.getinfo(name).file_size
        content = members[name] = (
            _unpacked(archive, name) if size <= max(listed["bytes"], _SMALL) else b""
        )
        if hashlib.sha256(content).hexdigest() != listed["sha256"]:
            if stated := _STATED_FORMAT.match(content):
                check_format(int(stated[1]), RECORD_FORMAT, what)
            raise DataError(
                f"{what} was edited or damaged: {show(name)} does not match its "
                "checksum. Use an untouched copy."
            )
    return members


def _unpacked(archive: zipfile.ZipFile, name: str) -> bytes:
    """Unpack no more than the size declared, which has been checked."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{show(name)} was packed again by another method")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)


def too_large(what: str) -> DataError:
    return DataError(
        f"{what} is too large for a design, or unpacks to far more than one would, so "
        "it was not read. Check that it is the file that save() wrote."
    )
