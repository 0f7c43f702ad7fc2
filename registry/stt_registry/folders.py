"""Putting files in place: all of them or none, and never over one that is not ours to replace.

A folder's ``result.nc`` lists the other parts of that result, with their checksums, in a group of
its own. That is how a later result knows which files it may replace or remove.
"""

from __future__ import annotations

import contextlib
import hashlib
import io
import json
import os
import re
import secrets
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

from stt_core.errors import InputError

Writer: TypeAlias = Callable[[Path], object]
"""A function that writes one file, at the path that it is given."""

MAIN_FILE = "result.nc"
GUIDE_FILE = "0-start-here.txt"
_CHECKSUM_GROUP = "folder"
_DRAFT_NAME = re.compile(r"\.[0-9a-f]{32}\.\w+")


def file_stem(part_name: str) -> str:
    """Return the name of a part's files, without a suffix: lower-case words joined by hyphens."""
    hyphenated = re.sub(r"[^\w-]+", "-", part_name)
    return hyphenated.strip("-").lower() or "part"


def write_folder(
    folder: Path,
    result_files: Mapping[Path, Writer],
    other_files: Mapping[Path, Writer],
    keep: Collection[Path],
) -> list[Path]:
    """Write a result into a folder, in place of any earlier one.

    Args:
        folder: The folder.
        result_files: A writer for each of the result's files.
        other_files: Further files to write, which a later result will leave alone.
        keep: Files that must stay, even if they belong to the earlier result.

    Returns:
        The paths that were written.
    """
    earlier_files = _files_of_earlier_result(folder)
    for path in result_files:
        is_taken = path.exists() or path.is_symlink()
        if is_taken and path not in earlier_files:
            raise InputError(
                f"{path} is not part of an earlier result, or has been edited since, and would be "
                "lost. Move it, or choose another folder."
            )

    def record_checksums(drafts: Mapping[Path, Path]) -> None:
        checksums = {}
        for path in result_files:
            if path.name != MAIN_FILE:
                checksums[path.name] = _checksum(drafts[path])
        _write_checksums(drafts[folder / MAIN_FILE], checksums)

    stale_files = [path for path in earlier_files if path not in result_files and path not in keep]
    stale_files += [path for path in folder.glob(".*") if _is_draft(path)]
    return write_all({**other_files, **result_files}, stale_files, record_checksums)


def write_all(
    files: Mapping[Path, Writer],
    remove: Iterable[Path] = (),
    finish: Callable[[Mapping[Path, Path]], None] | None = None,
) -> list[Path]:
    """Write several files, so that after any failure everything is as it was.

    Each file is first written as a hidden draft, and then all the drafts are swapped in. Drafts of
    these files that a killed process left behind are removed.

    Args:
        files: For each path, a function that writes the file at the path that it is given. Missing
            folders are made.
        remove: Files to delete in the same swap.
        finish: Called before the swap, with the draft's path for each file's path.

    Returns:
        The paths that were written.
    """
    unwanted_files = list(remove)
    for path in files:
        unwanted_files += _abandoned_drafts(path)
    drafts = {path: _new_draft_path(path) for path in files}
    backups = []
    try:
        # Each change is followed by the call that would undo it. On failure, those run in reverse.
        with contextlib.ExitStack() as undo:
            for path, write in files.items():
                _make_parent_folders(path, undo)
                undo.callback(drafts[path].unlink, missing_ok=True)
                write(drafts[path])
            if finish:
                finish(drafts)
            for path in [*files, *dict.fromkeys(unwanted_files)]:
                if path.is_file():
                    backup = path.replace(_new_draft_path(path))
                    backups.append(backup)
                    undo.callback(backup.replace, path)
            for path, draft in drafts.items():
                draft.replace(path)
                undo.callback(path.unlink)
            undo.pop_all()
    except OSError as error:
        reason = error.strerror or error
        raise InputError(
            f"Cannot write {path}: {reason}. Check the free space, close any program that has it "
            "open, or choose another place."
        ) from None
    for backup in backups:
        backup.unlink()
    return list(files)


def _make_parent_folders(path: Path, undo: contextlib.ExitStack) -> None:
    for folder in reversed(path.parents):
        if not folder.is_dir():
            folder.mkdir()
            undo.callback(folder.rmdir)


def _draft_prefix(path: Path) -> str:
    """Return the start of the names of a file's drafts, which tells them from other files'."""
    digest = hashlib.sha256(os.fsencode(path.name)).hexdigest()
    return f".{digest[:16]}"


def _new_draft_path(path: Path) -> Path:
    return path.with_name(_draft_prefix(path) + secrets.token_hex(8) + path.suffix)


def _is_draft(path: Path) -> bool:
    return _DRAFT_NAME.fullmatch(path.name) is not None


def _abandoned_drafts(path: Path) -> list[Path]:
    neighbours = path.parent.glob(_draft_prefix(path) + "*")
    return [neighbour for neighbour in neighbours if _is_draft(neighbour)]


def _checksum(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_checksums(main_file: Path, checksums: Mapping[str, str | None]) -> None:
    """Add the checksums of a result's other files, by name, to its main file."""
    import h5netcdf

    content = io.BytesIO(main_file.read_bytes())
    with h5netcdf.File(content, "r+") as file:
        file.create_group(_CHECKSUM_GROUP).attrs["files"] = json.dumps(checksums)
    main_file.write_bytes(content.getbuffer())


def _read_checksums(main_file: Path) -> dict[str, str | None] | None:
    """Return the checksums that a result's main file lists, or None if it has no list."""
    import h5netcdf

    with h5netcdf.File(main_file, "r") as file:
        if _CHECKSUM_GROUP not in file.groups:
            return None
        checksums: dict[str, str | None] = json.loads(file[_CHECKSUM_GROUP].attrs["files"])
    return checksums


def _files_of_earlier_result(folder: Path) -> set[Path]:
    """Return the files of the result that a folder holds, except those that have been changed."""
    main_file = folder / MAIN_FILE
    if not _is_result(main_file):
        return set()
    checksums = _read_checksums(main_file)
    if checksums is None:
        return _files_of_unlisted_result(folder)
    files = {main_file}
    for path in folder.iterdir():
        if path.name in checksums and _checksum(path) == checksums[path.name]:
            files.add(path)
    return files


def _is_result(path: Path) -> bool:
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return {"format_version", "layout"} <= set(file.attrs)
    except OSError:
        return False


def _files_of_unlisted_result(folder: Path) -> set[Path]:
    """Find a result's files from the headings of its report, since release 0.1.0 wrote no list."""
    import html

    report = folder / "report.html"
    page = report.read_text("utf-8", "replace") if report.is_file() else ""
    if "<footer>Made with scale-transition" not in page:
        return {folder / MAIN_FILE}
    files = {folder / MAIN_FILE, report, folder / "terms.csv", folder / GUIDE_FILE}
    for heading in re.findall(r"<h2[^>]*>(.*?)</h2>", page):
        stem = file_stem(html.unescape(heading))
        if _is_result(folder / f"{stem}.nc"):
            files |= {folder / f"{stem}.nc", folder / f"{stem}.csv"}
    return {path for path in files if path.is_file()}
