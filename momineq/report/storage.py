"""Saved results: versioned JSON, written atomically and checked when read.

A file is an object with ``format``, ``version``, ``kind``, ``contents`` and ``sha256``. The
contents mirror a dataclass field by field, with non-finite numbers as the strings "nan", "inf" and
"-inf". A field that a file lacks takes its default, so one with a default may be added. Any other
change to a saved dataclass needs a new version, with a migration.
"""

import dataclasses
import hashlib
import json
import math
import os
import secrets
import shutil
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import InputError

FORMAT = "momineq results"  # marks a file as ours
VERSION = 1  # the version of the format that is written, and the latest that is read
_LARGEST = 500_000_000  # the most bytes in a file; ten million draws of an estimator take less
_HEAD = 1_000_000  # bytes that are read before it is known to be a file of results


def _plain(value: Any) -> Any:
    """Turn a dataclass, with all that it holds, into values that JSON can store."""
    if dataclasses.is_dataclass(value):
        return {
            field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _typed(value: Any, kind: Any) -> Any:
    """Rebuild a value of an annotated type, or raise TypeError."""
    origin = typing.get_origin(kind)
    type_arguments = typing.get_args(kind)
    if origin is types.UnionType:  # always "X | None"
        return None if value is None else _typed(value, type_arguments[0])
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        hints = typing.get_type_hints(kind)
        return kind(
            **{
                field.name: _typed(value[field.name], hints[field.name])
                for field in dataclasses.fields(kind)
                if field.name in value or field.default is dataclasses.MISSING
            }
        )
    if origin in (list, tuple) and isinstance(value, list):
        kinds = (
            type_arguments
            if origin is tuple and type_arguments[-1] is not ...
            else type_arguments[:1] * len(value)
        )
        return origin(_typed(each, wanted) for each, wanted in zip(value, kinds, strict=True))
    if kind is float and value in ("nan", "inf", "-inf"):
        return float(value)
    if kind is Any or type(value) is (origin or kind) or (kind is float and type(value) is int):
        return value
    raise TypeError(f"{str(value)[:40]!r} is not of the expected type")


def _digest(contents: Any) -> str:
    """Compute the checksum that shows whether a file's contents have changed."""
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()


def _path(path: Any) -> Path:
    """Check that an argument is a file's name, and expand a leading ``~``."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


def writable(path: Any) -> Path:
    """Check where a file is to go, before any time is spent on its contents."""
    target = _path(path).resolve()
    if target.is_dir() or not target.parent.is_dir():
        reason = "it is a directory" if target.is_dir() else "its directory does not exist"
        raise InputError(f"Cannot save to {os.fspath(path)!r}: {reason}.")
    return target


def write(target: Path, kind: str, contents: Any) -> None:
    """Write beside the target, and then move the finished file over it."""
    plain = _plain(contents)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "contents": plain,
        "sha256": _digest(plain),
    }
    text = json.dumps(document, indent=1, allow_nan=False)
    if len(text) >= _LARGEST:
        raise InputError(f"The results are too large to save: the limit is {_LARGEST // 10**6} MB.")
    temporary = target.with_name(f".momineq-{secrets.token_hex(6)}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _content(source: Path) -> bytes:
    """Read a file, unless it is too large, or is large and does not begin as results do."""
    with source.open("rb") as file:
        if os.fstat(file.fileno()).st_size > _LARGEST:
            raise InputError(
                f"{str(source)!r} is too large to be saved results: the limit is "
                f"{_LARGEST // 10**6} MB."
            )
        head = file.read(_HEAD)
        if len(head) < _HEAD:
            return head
        if FORMAT.encode() not in head[:1000] or b"\0" in head:
            raise InputError(f"{str(source)!r} is not a file of momineq results.")
        return head + file.read(max(os.fstat(file.fileno()).st_size - _HEAD, 0))


def read(path: Any, kinds: Mapping[str, type]) -> Any:
    """Read a file into the dataclass for its kind."""
    source = _path(path)
    name = repr(str(source))
    content = _content(source)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is damaged, or was not written by save(): it is not valid JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{name} is not a file of momineq results.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{name} has format version {version}, from a newer momineq; this one reads "
            f"up to version {VERSION}. Upgrade momineq to open it."
        )
    try:
        if version != VERSION:
            raise TypeError(f"its version is {version!r}")
        if document["sha256"] != _digest(document["contents"]):
            raise TypeError("its contents have changed since it was saved")
        return _typed(document["contents"], kinds[document["kind"]])
    except (KeyError, TypeError, ValueError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged: {reason}.") from None
