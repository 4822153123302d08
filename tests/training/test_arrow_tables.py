"""A data set of the `datasets` library gives its records, and nothing that describes them."""

from pathlib import Path

import datasets
import pytest
from datasets.packaged_modules.json.json import Json

from actc_torch.training.sources import Reading, find_sources
from tests.training.files import records, saved
from tests.training.tables import CHATS, ROWS, TEXTS, jsonl
from tests.training.test_formats import two_tools


def test_a_saved_folder_gives_its_rows_and_not_what_was_cached_there(tmp_path):
    datasets.Dataset.from_list(ROWS).save_to_disk(tmp_path / "saved", num_shards=2)
    datasets.load_from_disk(tmp_path / "saved").map(lambda _: {"text": "cached"})
    assert list(tmp_path.glob("saved/cache-*.arrow"))
    assert records(tmp_path / "saved") == records(tmp_path) == TEXTS
    next(tmp_path.glob("saved/data-*.arrow")).write_bytes(b"cut")
    with pytest.raises(ValueError, match="not a whole data set"):
        records(tmp_path / "saved")


@pytest.mark.parametrize("as_json", [False, True])
def test_saved_splits_keep_their_roles_and_their_tool_calls(tmp_path, as_json):
    lists = dict.fromkeys(["messages", "tools"], datasets.List(datasets.Json()))
    train = datasets.Dataset.from_list(two_tools(), datasets.Features(lists) if as_json else None)
    datasets.DatasetDict(train=train, test=train.take(1)).save_to_disk(tmp_path)
    assert [{"messages": c.messages, "tools": c.tools} for c in records(tmp_path)] == two_tools()
    (held_out,) = find_sources(tmp_path, Reading()).held_out
    assert len(list(held_out.records())) == 1


def test_a_name_that_is_no_path_is_loaded_from_the_hub(tmp_path, monkeypatch):
    splits = {"train_sft": CHATS[:3], "test_sft": CHATS[3:5], "train_gen": CHATS[5:6]}
    for name, chats in splits.items():
        saved(tmp_path, jsonl({"messages": chat} for chat in chats).encode(), f"hub/{name}.jsonl")
    asked = []

    def from_folder(name, config, streaming):
        asked.append((name, config))
        if name != "someone/test-chats":
            raise FileNotFoundError("It does not exist.")
        files = {name: str(tmp_path / f"hub/{name}.jsonl") for name in splits}
        builder = Json(str(tmp_path / "cache"), data_files=files)
        builder.download_and_prepare()
        return builder.as_dataset()

    monkeypatch.setattr(datasets, "load_dataset", from_folder)
    monkeypatch.chdir(tmp_path)
    sources = find_sources(Path("someone/test-chats:default:train_sft"), Reading())
    found = [
        [c.messages for s in each for c in s.records()]
        for each in (sources.training, sources.held_out)
    ]
    assert found == [CHATS[:3], CHATS[3:5]] and asked == [("someone/test-chats", "default")]
    with pytest.raises(ValueError, match="Name the one to train on"):
        records(Path("someone/test-chats"))
    with pytest.raises(ValueError, match=r"could not be loaded .* does not exist"):
        records(Path("someone/nothing"))
    for mistyped in ("hub/nothing", "elsewhere/notes.jsonl", "notes"):
        with pytest.raises(ValueError, match="neither a file nor a folder"):
            records(Path(mistyped))
    assert len(asked) == 3
