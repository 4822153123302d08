"""A model that cannot be fine-tuned safely is refused before the hosts wait for each other."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch
from safetensors.torch import load_file, save_file

from actc_torch.cli import hosts, main
from tests.training.files import saved
from tests.training.tables import SAVED_TEXTS


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    def launch(model, *flags):
        text = saved(tmp_path, SAVED_TEXTS["plain.jsonl"], "a.jsonl")
        words = ["launch", "--hosts", 2, "train", "--model", model, "--text", text, *flags]
        assert main(list(map(str, words))) == 1
        return capsys.readouterr().err

    monkeypatch.setattr(hosts, "start_host", lambda *_: pytest.fail("it waits for the others"))
    return launch


def edit(folder, name="config.json", **fields):
    (folder / name).write_text(json.dumps(json.loads((folder / name).read_text()) | fields))


def pickle_weights(folder):
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()


def index_a_pickle(folder):
    pickle_weights(folder)
    index = {"metadata": {}, "weight_map": {"lm_head.weight": "pytorch_model.bin"}}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index))


def drop_head(folder):
    weights = {name: t.clone() for name, t in load_file(folder / "model.safetensors").items()}
    del weights["lm_head.weight"]
    save_file(weights, folder / "model.safetensors")


OWN_CODE = {"AutoConfig": "code.Config", "AutoModelForCausalLM": "code.Model"}
OWN_TOKENIZER = {"tokenizer_class": "Own", "auto_map": {"AutoTokenizer": ["code.Own", None]}}
FAULTS = {
    "has no model.safetensors. Other formats may be pickles": pickle_weights,
    "not safetensors. Other": index_a_pickle,
    "names weights that": lambda f: edit(f, transformers_weights="adapter_model.bin"),
    "needs Python code": lambda f: edit(f, model_type="own", auto_map=OWN_CODE),
    "The tokenizer of": lambda f: (f / "tokenizer.json").write_text("{"),
    "which Transformers lacks": lambda f: edit(f, model_type="own"),
    "(bert) is no causal": lambda f: edit(f, model_type="bert"),
    "(t5) is no causal": lambda f: edit(f, model_type="t5"),
    "is quantized": lambda f: edit(f, quantization_config={"quant_method": "awq"}),
    "lacks 1 weights": drop_head,
    "cannot be loaded": lambda f: (f / "model.safetensors").write_bytes(b"version https://git-lfs"),
    "is damaged": lambda f: (f / "config.json").write_text("["),
    "has no config.json": lambda f: (f / "config.json").unlink(),
    "is a LoRA adapter": lambda f: (f / "adapter_config.json").write_text("{}"),
    "tokenizer": lambda f: [path.unlink() for path in f.glob("tokenizer*")],
    "the model has only 300": lambda f: edit(f, vocab_size=300),
    "of memory, and this host has": lambda f: edit(f, hidden_size=2**20, intermediate_size=2**20),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_model_that_will_not_do_is_refused_with_the_cause(copy, refusal, monkeypatch, cause):
    FAULTS[cause](copy)
    monkeypatch.setattr(torch, "load", lambda *_, **__: pytest.fail("it unpickles"))
    assert cause in refusal(copy)


def test_a_models_own_code_is_never_run(copy, tmp_path):
    from actc_torch.training.finetuning.pretrained import Pretrained

    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    saved(copy, code.encode(), "code.py")
    saved(copy, code.encode(), "custom_generate/generate.py")
    edit(copy, auto_map=OWN_CODE, attn_implementation="somebody/kernel")
    assert Pretrained.load(str(copy)).sample("The", 3).startswith("The")
    edit(copy, "tokenizer_config.json", **OWN_TOKENIZER)
    with pytest.raises(ValueError, match="needs Python code"):
        Pretrained.load(str(copy))
    assert not (tmp_path / "ran").exists()


def test_flags_that_do_not_fit_the_model_are_refused(tiny, refusal):
    assert "reads at most 64 tokens" in refusal(tiny, "--context", 65)
    assert "a smaller --micro-batch" in refusal(tiny, "--batch-size", 10**8, "--accumulate", 2)
    assert "Add --lora" in refusal(tiny, "--load-in-4bit")
    assert "adapts pretrained" in refusal(tiny, "--lora", "--from-scratch")
    assert "part of the 4 examples" in refusal(tiny, "--micro-batch", 5)
    assert "Drop --steps" in refusal(tiny, "--tokens", "1M", "--steps", 5)
    assert "no such folder" in refusal(tiny / "nothing")
    assert "is a file" in refusal(tiny / "config.json")
    assert "no column 'words'" in refusal(tiny, "--column", "words")


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        if "dropped" in self.path:  # it promises more than it sends
            self.send_response(200)
            self.send_header("Content-Length", "999")
            return self.end_headers()
        answers = {"gated": (403, "GatedRepo"), "missing": (401, "RepoNotFound"), "down": (503, "")}
        status, code = next(answer for name, answer in answers.items() if name in self.path)
        self.send_response(status)
        self.send_header("X-Error-Code", code)
        self.end_headers()

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


def test_a_missing_or_gated_model_and_a_hub_that_is_down_are_told_apart(refusal, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr("huggingface_hub.constants.ENDPOINT", address)
        try:
            assert "is gated. Accept its terms" in refusal("test/gated")
            assert "has no such model" in refusal("test/missing")
            assert "could not be downloaded" in refusal("test/down")
            assert "could not be downloaded" in refusal("test/dropped")
        finally:
            server.shutdown()
