"""Versioned files of arrays: a NumPy `.npz` archive with a JSON header, and never a pickle."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from qpcontrol.errors import InputError
from qpcontrol.files import PathLike, replacing

MAX_UNPACKED = 4 * 2**30


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write atomically. `kind` names the format, such as `"run"`."""
    text = json.dumps({"format": f"qpcontrol {kind}", "version": version, **header})
    with replacing(path) as stream:
        np.savez_compressed(stream, header=np.frombuffer(text.encode(), np.uint8), **arrays)


@contextmanager
def read_archive(path: PathLike, kind: str, version: int) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The header and the arrays of a file of this `version` or an earlier one.

    A missing key, or a wrong type or shape, that the block meets is reported as damage to the file.
    """
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise InputError(f"{name} unpacks to more than the limit of {MAX_UNPACKED // 2**30} GiB")
        with np.load(path, allow_pickle=False) as stored:
            header = json.loads(stored["header"].tobytes())
            if header["format"] != f"qpcontrol {kind}":
                raise InputError(f"{name} holds a {header['format']}, not a qpcontrol {kind}")
            if header["version"] > version:
                raise InputError(f"{name} has format version {header['version']}; upgrade qpcontrol to read it")
            arrays = {key: stored[key] for key in stored.files}
        yield header, arrays
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        LookupError,
        ValueError,
        TypeError,
        EOFError,
        MemoryError,
        RuntimeError,
    ) as error:
        raise InputError(f"{name} is not a qpcontrol {kind} file, or it is damaged ({error})") from None
