"""Reading text as people save it, and cutting it into windows."""

import codecs
import gzip
import tracemalloc
from hashlib import sha256

import pytest

from actc_torch.training.corpus import Corpus
from tests.training.files import TEXT, saved

SAVED = {
    "utf-8": TEXT.encode(),
    "with a mark": TEXT.encode("utf-8-sig"),
    "windows": TEXT.replace("\n", "\r\n").encode(),
    "old mac": TEXT.replace("\n", "\r").encode(),
    "notepad's unicode": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "big-endian": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "no mark": TEXT.encode("utf-16-le"),
    "utf-32": TEXT.encode("utf-32"),
}


def content(corpus):
    return b"".join(corpus._read(0, corpus.size)).decode()


@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_text(tmp_path, name):
    corpus = Corpus(saved(tmp_path, SAVED[name]), 8)
    assert content(corpus) == TEXT and corpus.digest == sha256(TEXT.encode()).hexdigest()[:16]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "cp1252"),
        ("Plain words. " * 200_000 + "A naïve end.\n", "cp1252"),
        ("first line\n" + "Привет всем людям\n" * 9, "cp1251"),
        ("Jutro rano pójdę z żoną na spacer, żeby kupić świeży chleb.\n" * 9, "cp1250"),
        ("これは日本語で書かれた文章です。\n" * 9, "cp932"),
    ],
    ids=lambda value: value[:6],
)
def test_a_code_page_is_recognised_and_named(tmp_path, text, encoding):
    with pytest.warns(RuntimeWarning, match=encoding):
        assert content(Corpus(saved(tmp_path, text.encode(encoding)), 8)) == text


def test_a_stated_encoding_is_used_and_utf_8_with_bad_bytes_is_refused(tmp_path):
    assert content(Corpus(saved(tmp_path, TEXT.encode("mac_roman")), 8, "mac_roman")) == TEXT
    for text in (TEXT, "Привет всем людям\n" * 40):
        with pytest.raises(ValueError, match=r"line 41.*--encoding"):
            Corpus(saved(tmp_path, text.encode() + b"caf\xe9\n" + text.encode()), 8)


def test_a_compressed_text_is_unpacked(tmp_path):
    assert content(Corpus(saved(tmp_path, gzip.compress(SAVED["utf-32"]), "a.txt.gz"), 8)) == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (codecs.BOM_UTF8 + b" \r\n", "empty"),
        (bytes(range(256)) * 9, "binary"),
        (b"words " * 400_000 + bytes(99), "binary"),
        (gzip.compress(TEXT.encode()), "Unpack it"),
        (b"%PDF-1.7\n" + TEXT.encode(), "a PDF"),
        (b"too short", "at least 17"),
    ],
    ids=range(7),
)
def test_what_is_not_text_is_refused_with_the_cause(tmp_path, data, cause):
    with pytest.raises(ValueError, match=cause):
        Corpus(saved(tmp_path, data), 8)


def test_a_folder_is_its_text_files_in_order(tmp_path):
    saved(tmp_path, SAVED["utf-32"], "b/deep.rst")
    saved(tmp_path, b"First.\n", "a.md")
    saved(tmp_path, b"hidden", ".git/config")
    saved(tmp_path, b"\x89PNG\0\0", "logo.png")
    with pytest.warns(RuntimeWarning, match=r"Skipping 1 .*logo\.png is binary"):
        assert content(Corpus(tmp_path, 8)) == "First.\n" + TEXT


def test_an_epoch_has_each_training_window_once_and_no_held_out_one(tmp_path):
    corpus = Corpus(saved(tmp_path, "".join(f"{k:03d} " for k in range(301)).encode()), 4)

    def numbers(windows):
        return [int(bytes(window[:3].tolist())) for window in windows]

    first, second = (numbers(corpus.batch(k * 285, 285, seed=3)) for k in (0, 1))
    held_out = numbers(corpus.validation(1000))
    assert held_out == list(range(0, 300, 20)) and first != second
    assert sorted(first + held_out) == sorted(second + held_out) == list(range(300))


@pytest.mark.parametrize("name", ["utf-8", "notepad's unicode"])
def test_a_large_text_is_never_held_in_memory(tmp_path, name):
    path = saved(tmp_path, SAVED[name] * (40_000_000 // len(SAVED[name])))
    tracemalloc.start()
    try:
        windows = Corpus(path, 64).batch(10**9, 4, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 12_000_000 and bytes(windows[0].tolist()) in 3 * TEXT.encode()
