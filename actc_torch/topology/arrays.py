"""Readers for graphs saved as NumPy .npy, SciPy sparse .npz or MatrixMarket files."""

import io
import zipfile
from pathlib import Path

import numpy as np

from .documents import read_lists
from .edge_lists import Graph, TooLargeError, check_size, from_matrix
from .limits import MAX_BYTES
from .validation import square_matrix


def read_npy(path: Path, directed: bool) -> Graph:
    try:  # mapped, so that a header which claims a huge shape allocates nothing
        array = np.load(path, allow_pickle=False, mmap_mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(f"It is not a whole .npy array of numbers ({error}).") from None
    if array.ndim == 2 and array.shape[1] in (2, 3) and array.dtype != bool:
        check_size(len(np.unique(array[:: len(array) // 50_000 + 1, :2])))
        return read_lists(array.tolist(), directed)
    check_size(max(array.shape, default=0))
    return from_matrix(square_matrix(array))


def is_sparse_npz(data: bytes) -> bool:
    return data.startswith(b"PK\3\4") and b"format.npy" in data[-4096:]


def read_npz(data: bytes) -> Graph:
    from scipy.sparse import load_npz

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(int(np.load(archive.open("shape.npy"), allow_pickle=False).max()))
            if sum(member.file_size for member in archive.infolist()) > 2 * MAX_BYTES:
                raise ValueError("it unpacks to more than any graph needs")
        sparse = load_npz(io.BytesIO(data))
        if hasattr(sparse, "check_format"):  # toarray() does not check that indices are in range
            sparse.check_format()
        matrix = sparse.toarray()
    except TooLargeError:
        raise
    except Exception as error:  # a damaged archive can raise anything
        raise ValueError(f"It is not a whole sparse matrix of SciPy's ({error}).") from None
    return from_matrix(square_matrix(matrix))


def read_matrix_market(text: str) -> Graph:
    from scipy.io import mminfo, mmread

    data = text.replace("\r\n", "\n").replace("\r", "\n").strip().encode() + b"\n"
    try:
        rows, columns, entries, *_ = mminfo(io.BytesIO(data))
        check_size(max(rows, columns))
        if entries > len(data):
            raise ValueError("it has fewer entries than it states")
        matrix = mmread(io.BytesIO(data))
    except TooLargeError:
        raise
    except (ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"It cannot be read as MatrixMarket: {str(error).rstrip('.')}.") from None
    return from_matrix(
        square_matrix(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())
    )
