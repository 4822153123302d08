"""Reading Parquet files, and the data sets of the `datasets` library, on disk or on the hub."""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .._utils.extras import require
from .image_folder import split_named
from .tables import LONGEST_RECORD, Row, TableError, too_large

_BATCH = 64  # rows
_FILE_SUFFIXES = (
    ".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet", ".arrow", ".txt", ".md", ".gz",
    ".bz2", ".xz", ".zst",
)  # fmt: skip
_HUB_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?::([\w.-]+))?(?::(\w+))?")


def parquet_rows(path: Path) -> Iterator[Row]:
    arrow, parquet = require("pyarrow", "train"), require("pyarrow.parquet", "train")
    try:
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            for group in map(file.metadata.row_group, range(file.num_row_groups)):
                if group.total_byte_size > 4 * LONGEST_RECORD * max(group.num_rows, 1):
                    raise MemoryError  # before it is unpacked
            yield from _rows(path, file.iter_batches(_BATCH))
    except MemoryError:
        raise too_large(f"A row of {path}") from None
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise TableError(f"{path} is not a whole Parquet file ({error}). Copy it again.") from None


def arrow_rows(path: Path) -> Iterator[Row]:
    arrow, datasets = require("pyarrow", "train"), require("datasets", "finetune")
    try:
        yield from _rows(path, datasets.Dataset.from_file(str(path)).data.to_batches(_BATCH))
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise TableError(f"{path} is not a whole Arrow file ({error}). Copy it again.") from None


def _rows(path: Path, batches: Iterable[Any]) -> Iterator[Row]:
    number = 0
    for batch in batches:
        for k in range(len(batch) if batch.nbytes > LONGEST_RECORD else 0):
            if batch.slice(k, 1).nbytes > 4 * LONGEST_RECORD:  # a character has up to 4 bytes
                raise too_large(f"{path}, row {number + k + 1}")
        kinds = {field.name: field.type for field in batch.schema}
        for row in batch.to_pylist():
            number += 1
            yield Row(f"{path}, row {number}", {k: _as_written(row[k], kinds[k]) for k in row})


def _as_written(value: Any, kind: Any) -> Any:
    """Arrow gives each object the fields of all objects in its column, as nulls."""
    if getattr(kind, "extension_name", None) == "arrow.json" and value is not None:
        return json.loads(value)
    if isinstance(value, dict):
        return {k: _as_written(v, kind.field(k).type) for k, v in value.items() if v is not None}
    if isinstance(value, list) and hasattr(kind, "item_type"):  # a map
        return {k: _as_written(v, kind.item_type) for k, v in value}
    if isinstance(value, list) and hasattr(kind, "value_type"):
        return [_as_written(each, kind.value_type) for each in value]
    return value


def saved_files(folder: Path) -> list[Path] | None:
    """The data in a folder that `Dataset.save_to_disk` wrote, without what `map` cached there."""
    if not all((folder / name).is_file() for name in ("state.json", "dataset_info.json")):
        return None
    datasets = require("datasets", "finetune")
    try:
        saved = datasets.Dataset.load_from_disk(str(folder.resolve()), keep_in_memory=False)
    except Exception as error:
        raise ValueError(f"{folder} is not a whole data set ({error}). Save it again.") from None
    return [folder / Path(each["filename"]).name for each in saved.cache_files]


def is_hub_name(path: Path) -> bool:
    """OWNER/NAME[:CONFIG[:SPLIT]]. A mistyped path is none, so OWNER may not be a folder here."""
    is_a_file = path.suffix.lower().startswith(_FILE_SUFFIXES)
    return bool(_HUB_NAME.fullmatch(path.as_posix())) and not (is_a_file or path.parent.exists())


def hub_rows(path: Path) -> Iterator[Row]:
    """Those of the split to train on, which is downloaded only as far as it is read."""
    splits, roles = _open_on_the_hub(path, is_streamed=True)
    with _explaining_the_hub(path):
        stream = splits[next(split for split, role in roles.items() if role == "train")]
        yield from _rows(path, stream.with_format("arrow").iter(_BATCH))


def hub_files(path: Path) -> dict[Path, str]:
    """Download the whole data set, and give each file's role."""
    splits, roles = _open_on_the_hub(path, is_streamed=False)
    files = ((file, role) for split, role in roles.items() for file in splits[split].cache_files)
    return {Path(file["filename"]): role for file, role in files}


@contextlib.contextmanager
def _explaining_the_hub(path: Path) -> Iterator[None]:
    try:
        yield
    except TableError:
        raise
    except Exception as error:  # each layer below has errors of its own
        reason, name = " ".join(str(error).split())[:300], path.as_posix().partition(":")[0]
        raise ValueError(
            f"--text {path} is no file or folder, and could not be loaded from the Hugging Face "
            f"hub ({reason}). Check the name and the connection. Name a configuration as "
            f"{name}:CONFIG, and run `hf auth login` if the data set is private or gated."
        ) from None


def _open_on_the_hub(path: Path, is_streamed: bool) -> tuple[Any, dict[str, str]]:
    """Its splits, and the roles of those that are used."""
    named = _HUB_NAME.fullmatch(path.as_posix())
    assert named is not None
    datasets, (name, config, wanted) = require("datasets", "finetune"), named.groups()
    with _explaining_the_hub(path):
        splits = datasets.load_dataset(name, config, streaming=is_streamed)
    roles = {split: split_named(split) for split in splits}
    choices = [split for split in splits if roles[split] == "train"] or list(splits)
    wanted = wanted or ("train" if "train" in splits else choices[0] if len(choices) == 1 else "")
    if wanted not in splits:
        raise ValueError(
            f"{name} has the splits {', '.join(splits)}. Name the one to train on, as in --text "
            f"{name}:{config or 'default'}:{choices[0]}."
        )
    kind = wanted.removeprefix("train") if roles[wanted] == "train" else ""  # as in train_sft
    roles = {k: role for k, role in roles.items() if role != "train" and k.endswith(kind)}
    return splits, {split: role for split, role in (roles | {wanted: "train"}).items() if role}
