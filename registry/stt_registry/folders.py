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

MAIN = "result.nc"
GUIDE = "0-start-here.txt"
_GROUP = "folder"
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.\w+")


def file_stem(part: str) -> str:
    """Return what a part's files are called."""
    return re.sub(r"[^\w-]+", "-", part).strip("-").lower() or "part"


def write_folder(
    folder: Path,
    parts: Mapping[Path, Writer],
    others: Mapping[Path, Writer],
    keep: Collection[Path],
) -> list[Path]:
    """Replace a folder's earlier result by ``parts``, and add ``others``, which are not a result's.

    The files in ``keep`` stay, even if they belong to the earlier result.
    """
    earlier = _earlier_parts(folder)
    for path in parts:
        if (path.exists() or path.is_symlink()) and path not in earlier:
            raise InputError(
                f"{path} is not part of an earlier result, or has been edited since, and would be "
                "lost. Move it, or choose another folder."
            )

    def list_parts(drafts: Mapping[Path, Path]) -> None:
        import h5netcdf

        sums = {path.name: _checksum(drafts[path]) for path in parts if path.name != MAIN}
        image = io.BytesIO(drafts[folder / MAIN].read_bytes())
        with h5netcdf.File(image, "r+") as file:
            file.create_group(_GROUP).attrs["files"] = json.dumps(sums)
        drafts[folder / MAIN].write_bytes(image.getbuffer())

    stale = [path for path in earlier if path not in parts and path not in keep]
    stale += [path for path in folder.glob(".*") if _DRAFT.fullmatch(path.name)]
    return write_all({**others, **parts}, stale, list_parts)


def write_all(
    files: Mapping[Path, Writer],
    remove: Iterable[Path] = (),
    finish: Callable[[Mapping[Path, Path]], None] | None = None,
) -> list[Path]:
    """Write drafts, then swap them all in. After any failure, everything is as it was.

    Drafts of these files that a killed process left behind are removed.
    """
    abandoned = [old for path in files for old in path.parent.glob(f".{_mark(path)}*")]
    remove = dict.fromkeys([*remove, *(old for old in abandoned if _DRAFT.fullmatch(old.name))])
    drafts = {path: _hidden(path) for path in files}
    try:
        with contextlib.ExitStack() as undo:
            for path, write in files.items():
                for folder in reversed(path.parents):
                    if not folder.is_dir():
                        folder.mkdir()
                        undo.callback(folder.rmdir)
                undo.callback(drafts[path].unlink, missing_ok=True)
                write(drafts[path])
            if finish:
                finish(drafts)
            set_aside = []
            for path in [*files, *remove]:
                if path.is_file():
                    set_aside.append(path.replace(_hidden(path)))
                    undo.callback(set_aside[-1].replace, path)
            for path, draft in drafts.items():
                draft.replace(path)
                undo.callback(path.unlink)
            undo.pop_all()
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the free space, close any "
            "program that has it open, or choose another place."
        ) from None
    for old in set_aside:
        old.unlink()
    return list(files)


def _mark(path: Path) -> str:
    """Give the start of the names of a file's drafts, which tells them from other files'."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def _hidden(path: Path) -> Path:
    return path.with_name(f".{_mark(path)}{secrets.token_hex(8)}{path.suffix}")


def _checksum(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _earlier_parts(folder: Path) -> set[Path]:
    """Return the files of the result that a folder holds, except those that have been changed."""
    import h5netcdf

    if not _is_result(folder / MAIN):
        return set()
    with h5netcdf.File(folder / MAIN, "r") as file:
        if _GROUP in file.groups:
            sums = json.loads(file[_GROUP].attrs["files"])
        else:
            sums = None
    if sums is None:
        return _unlisted_parts(folder)
    unchanged = (p for p in folder.iterdir() if p.name in sums and _checksum(p) == sums[p.name])
    return {folder / MAIN, *unchanged}


def _is_result(path: Path) -> bool:
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return {"format_version", "layout"} <= set(file.attrs)
    except OSError:
        return False


def _unlisted_parts(folder: Path) -> set[Path]:
    """Release 0.1.0 wrote no list, but its report has a heading for each part."""
    import html

    report = folder / "report.html"
    page = report.read_text("utf-8", "replace") if report.is_file() else ""
    if "<footer>Made with scale-transition" not in page:
        return {folder / MAIN}
    parts = {folder / MAIN, report, folder / "terms.csv", folder / GUIDE}
    for heading in re.findall(r"<h2[^>]*>(.*?)</h2>", page):
        stem = file_stem(html.unescape(heading))
        if _is_result(folder / f"{stem}.nc"):
            parts |= {folder / f"{stem}.nc", folder / f"{stem}.csv"}
    return {path for path in parts if path.is_file()}
