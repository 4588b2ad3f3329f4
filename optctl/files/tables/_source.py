"""The bytes, the text and the named arrays of a user's file."""

import codecs
import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import FileError, OptctlError, OptctlWarning, SizeLimitError

from ._mat_check import check_mat

MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000
_MAX_UNPACKED = 4 * MAX_BYTES
_SMALL_ARRAY = 4_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """Return a file's content, unless it is empty or longer than `limit`."""
    try:
        with path.open("rb") as file:
            content = b"" if (large := path.stat().st_size > limit) else file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise FileError(f"cannot read {path}: {cause}; check the path") from None
    if large or len(content) > limit:
        raise SizeLimitError(f"{path} is larger than the limit of {limit / 2**20:g} MB; shorten it")
    if not content.strip():
        raise FileError(f"{path} is empty; save it again")
    return content


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """Return text with `\\n` line ends. What is not Unicode is Windows-1252, with a warning."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if not marked and content[:2].count(0) == 1 and content[2:4].count(0) == 1:
        marked = "utf-16-be" if content[0] == 0 else "utf-16-le"
    chosen = marked or encoding
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise FileError(f"unknown encoding {encoding!r:.40}; give one such as cp1252") from None
    except UnicodeError:
        if chosen:
            raise FileError(f"{path} is not valid {chosen} text; save it again as UTF-8") from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            message = f"{path} is not UTF-8, and was read as Windows-1252; check its names"
            warnings.warn(message, OptctlWarning, stacklevel=3)
    if "\0" in text:
        raise FileError(f"{path} is not text, or is damaged; save it again as UTF-8")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if text.startswith("```") and text.rstrip().endswith("\n```"):  # copied with its code fence
        return text[text.index("\n") : text.rindex("```")]
    return text


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into one error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except OptctlError:
        raise
    except Exception as error:
        raise FileError(
            f"{path} is not a readable {kind} file ({str(error)[:120]}); save it again"
        ) from None


def archive_names(content: bytes, path: Path) -> list[str]:
    """Return the members of a zip archive, once it is known to unpack to a bounded size."""
    with reading(path, ".xlsx or .npz"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
            raise SizeLimitError(
                f"{path} unpacks to more than {_MAX_UNPACKED >> 20} MB; shorten it"
            )
        return archive.namelist()


def named_arrays(content: bytes, path: Path) -> dict[str, Array]:
    """Return the arrays of numbers in a .mat or .npz file. A struct's fields are `name.field`.

    Whatever else a saved workspace holds is passed over. A complex array stays complex.
    """
    if content.startswith(b"PK"):
        archive_names(content, path)
        with reading(path, ".npz"), np.load(io.BytesIO(content), allow_pickle=False) as archive:
            return dict(_arrays({name: _unless_pickled(archive, name) for name in archive}, ""))
    if content.startswith(b"MATLAB 7.3"):
        raise FileError(f"{path} is in MATLAB's HDF5 format; save it again with save(..., '-v7')")
    import scipy.io

    with reading(path, ".mat"):
        check_mat(content, _MAX_UNPACKED)
        variables = scipy.io.loadmat(io.BytesIO(content))
        return dict(_arrays({k: v for k, v in variables.items() if k[:2] != "__"}, ""))


def _unless_pickled(archive: Any, name: str) -> Any:
    try:
        return archive[name]
    except ValueError as error:
        if "allow_pickle" in str(error):
            return None
        raise


def _arrays(variables: dict[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    for name, value in variables.items():
        if type(value).__name__ in ("MatlabFunction", "MatlabOpaque"):
            continue
        # A large array is neither filled in nor converted, since it may never be asked for.
        is_small = math.prod(getattr(value, "shape", ())) <= _SMALL_ARRAY
        array = np.asarray(value.toarray() if is_small and hasattr(value, "toarray") else value)
        if array.dtype.names and array.size == 1:
            fields = {field: array.flat[0][field] for field in array.dtype.names}
            yield from _arrays(fields, f"{prefix}{name}.")
        elif array.dtype.kind in "biufc":
            yield prefix + name, array.astype(float) if is_small and np.isrealobj(array) else array
