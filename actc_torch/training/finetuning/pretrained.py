"""Loading a causal language model and its tokenizer, sampling text from it, and saving it."""

import contextlib
import copy
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from ..._utils.extras import require
from ..._utils.hashing import fingerprint
from ..._utils.patching import replaced
from ...cluster.copying import digest
from . import hub

SAMPLE_TOKENS = 100
_LOCAL = {"local_files_only": True, "trust_remote_code": False}
ADAPTER = "adapter"
#: The files that saving would overwrite in a folder that holds another model.
EXPORTED = (
    *(hub.CONFIG, hub.WEIGHTS, hub.INDEX, "generation_config.json", ADAPTER),
    *("tokenizer.json", "tokenizer_config.json", "chat_template.jinja"),
)


def transformers() -> ModuleType:
    return require("transformers", hub.EXTRA)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Each agent would repeat Transformers' remarks and progress bars."""
    log = transformers().logging
    verbosity, has_bars = log.get_verbosity(), log.is_progress_bar_enabled()
    log.set_verbosity_error()
    log.disable_progress_bar()
    try:
        yield
    finally:
        log.set_verbosity(verbosity)
        if has_bars:
            log.enable_progress_bar()


@contextlib.contextmanager
def _explaining(what: str) -> Iterator[None]:
    try:
        with quietly():
            yield
    except Exception as error:  # safetensors and tokenizers raise plain ones
        if "trust_remote_code" in str(error):
            raise ValueError(f"{what} {_NEEDS_CODE}") from None
        reason = " ".join(str(error).split())[:300]
        raise ValueError(
            f"{what} cannot be loaded ({reason}). Copy or download it again."
        ) from None


_NEEDS_CODE = (
    "needs Python code of its own, which is never run. Use a model that Transformers itself "
    "implements, or upgrade Transformers."
)


def load_config(name: str, folder: Path) -> Any:
    """Raises ValueError unless it is a causal language model that can be trained as it is."""
    library, fields = transformers(), hub.read_json(folder / hub.CONFIG)
    if (kind := fields.get("model_type")) not in library.CONFIG_MAPPING:
        unknown = f"has the type {kind!r}, which Transformers lacks. Upgrade Transformers."
        raise ValueError(f"{name} {_NEEDS_CODE if 'auto_map' in fields else unknown}")
    if (quantized := fields.get("quantization_config")) and not _is_by_bitsandbytes(quantized):
        raise ValueError(
            f"{name} is quantized, and not by bitsandbytes. Give the model that it was made from, "
            "with --lora --load-in-4bit."
        )
    with _explaining(f"The configuration of {name}"):
        config = library.AutoConfig.from_pretrained(folder, **_LOCAL)
    is_encoder = type(config) in library.MODEL_FOR_MASKED_LM_MAPPING and not (
        getattr(config, "is_decoder", False) or getattr(config, "causal", False)
    )
    is_causal = type(config) in library.MODEL_FOR_CAUSAL_LM_MAPPING
    if is_encoder or config.is_encoder_decoder or not is_causal:
        raise ValueError(
            f"{name} ({kind}) is no causal language model. Give one that predicts the next "
            "token, such as distilbert/distilgpt2."
        )
    # These may name code on the hub.
    config._attn_implementation = config._experts_implementation = None
    vars(config).pop("auto_map", None)
    return config


def _is_by_bitsandbytes(settings: Any) -> bool:
    """Other methods may fetch their kernels' code from the hub."""
    return isinstance(settings, dict) and settings.get("quant_method") == "bitsandbytes"


def is_quantized(config: Any) -> bool:
    return bool(getattr(config, "quantization_config", None))


def load_tokenizer(name: str, folder: Path) -> Any:
    with _explaining(f"The tokenizer of {name}"):
        tokenizer = transformers().AutoTokenizer.from_pretrained(folder, **_LOCAL)
    # Without its files, a tokenizer loads with only its special tokens.
    if len(tokenizer) <= len(tokenizer.all_special_ids) + 1:
        raise ValueError(f"{name} has no tokenizer. Save one there with its save_pretrained().")
    return tokenizer


def describe_weights(name: str, folder: Path) -> str:
    """A hash of the stored weights. Copies in float32 and in bfloat16 have the same."""
    checksums, safetensors = {}, require("safetensors", hub.EXTRA)
    for path in hub.fetch_weights(name, folder):
        with _explaining(name), safetensors.safe_open(path, "pt") as file:
            for key in file.keys():  # noqa: SIM118
                tensor = file.get_tensor(key)
                checksums[key] = digest(tensor.bfloat16() if tensor.is_floating_point() else tensor)
    return fingerprint(sorted(checksums.items()))


def load_model(
    name: str,
    folder: Path,
    config: Any,
    dtype: torch.dtype,
    in_4_bits: bool = False,
    device: torch.device | None = None,
) -> Any:
    """Quantized weights go straight to the `device`, and all others stay on the CPU."""
    hub.fetch_weights(name, folder)
    library, options = transformers(), dict[str, Any](_LOCAL)
    if in_4_bits or is_quantized(config):
        require("bitsandbytes", "quantize")
        options["device_map"] = {"": device or "cpu"}
    if in_4_bits and not is_quantized(config):
        options["quantization_config"] = library.BitsAndBytesConfig(
            load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype
        )
    with _explaining(name):
        model, report = library.AutoModelForCausalLM.from_pretrained(
            folder, config=copy.deepcopy(config), dtype=dtype, use_safetensors=True,
            output_loading_info=True, **options,
        )  # fmt: skip
    if missing := sorted(report["missing_keys"]):
        raise ValueError(
            f"{name} lacks {len(missing)} weights of a language model, such as {missing[0]}. "
            "They would be random. Give a model that was saved with its output layer."
        )
    for module in model.modules():
        # An evaluation would repack its weights for a CPU kernel that has no backward pass.
        if hasattr(module, "support_avx512bf16_for_cpu"):
            module.support_avx512bf16_for_cpu = False
    try:
        model.generation_config.validate(strict=True)
    except ValueError:  # saving would refuse it, after all the training
        model.generation_config = library.GenerationConfig.from_model_config(model.config)
    return model


def longest_context(config: Any) -> int | None:
    longest = getattr(config.get_text_config(), "max_position_embeddings", None)
    return longest if isinstance(longest, int) and longest > 0 else None


def stop_tokens(folder: Path, config: Any, tokenizer: Any) -> list[int]:
    """The special tokens at which the model has learnt to stop. The tokenizer's own comes first."""
    stated = _as_list(getattr(config.get_text_config(), "eos_token_id", None))
    if (file := folder / "generation_config.json").exists():
        stated = _as_list(hub.read_json(file).get("eos_token_id")) + stated
    known = dict.fromkeys(token for token in stated if token in tokenizer.added_tokens_decoder)
    own = tokenizer.eos_token_id
    return sorted(known, key=lambda token: token != own) or _as_list(own)


def _as_list(tokens: Any) -> list[int]:
    return [each for each in (tokens if isinstance(tokens, list) else [tokens]) if each is not None]


def opening_tokens(tokenizer: Any) -> list[int]:
    """What the tokenizer puts before a text, which is its BOS token or nothing."""
    first = tokenizer("a")["input_ids"][:1]
    return first if first == [tokenizer.bos_token_id] else []


@dataclass
class Pretrained:
    """A causal language model of Transformers, with its tokenizer."""

    model: Any
    tokenizer: Any

    @classmethod
    def load(cls, name: str) -> "Pretrained":
        """From a folder, or from the Hugging Face hub."""
        folder = hub.find_settings(name)
        model = load_model(name, folder, load_config(name, folder), torch.float32)
        return cls(model.eval(), load_tokenizer(name, folder))

    @quietly()
    def sample(
        self,
        prompt: str = "",
        length: int = SAMPLE_TOKENS,
        temperature: float = 0.8,
        seed: int = 0,
        top_k: int | None = None,
        top_p: float = 1.0,
        chat: bool = False,
    ) -> str:
        """Return `prompt` and at most `length` more tokens. With `chat`, return the answer to it.

        The text ends early at the model's end token, or where its context is full.
        """
        tokens, device = self._encode(prompt, chat), self.model.device
        room = (longest_context(self.model.config) or len(tokens) + length) - len(tokens)
        if room < 1:
            raise ValueError(f"The prompt's {len(tokens)} tokens fill the context. Shorten it.")
        ends = _as_list(self.model.generation_config.eos_token_id)
        ends += _as_list(self.tokenizer.eos_token_id)
        chance = {"temperature": temperature, "top_k": top_k or 0, "top_p": top_p}
        inputs = torch.tensor([tokens], device=device)
        with torch.random.fork_rng(
            [] if device.type == "cpu" else [device], device_type=device.type
        ):
            torch.manual_seed(seed % 2**63)
            written = self.model.generate(
                input_ids=inputs, attention_mask=torch.ones_like(inputs), num_beams=1,
                max_new_tokens=min(length, room), do_sample=temperature > 0, use_cache=True,
                eos_token_id=ends or None, repetition_penalty=1.0,
                **(chance if temperature else {}),
            )  # fmt: skip
        shown = written[0, len(tokens) if chat else 0 :]
        return self.tokenizer.decode(shown, skip_special_tokens=True)

    def _encode(self, prompt: str, chat: bool) -> list[int]:
        tokenizer = self.tokenizer
        if chat:
            if not tokenizer.chat_template:
                raise ValueError("This model has no chat template. Drop --chat.")
            question = [{"role": "user", "content": prompt}]
            return tokenizer.apply_chat_template(
                question, add_generation_prompt=True, return_dict=False
            )
        tokens = (
            opening_tokens(tokenizer) + tokenizer(prompt, add_special_tokens=False)["input_ids"]
        )
        # In training, a text follows the end token of the one before it.
        return tokens or [tokenizer.eos_token_id or 0]


@quietly()
def export(folder: Path, model: Any, tokenizer: Any, agent: int) -> None:
    """A LoRA adapter is saved by itself, and then merged into `model` for good."""
    partial = folder / f".model-{agent}.partial"
    shutil.rmtree(partial, ignore_errors=True)
    if hasattr(model, "merge_and_unload"):
        model.save_pretrained(partial / ADAPTER, save_embedding_layers=False)
        model = model.merge_and_unload()
    # By itself, save_pretrained writes on rank 0 alone, and every host needs the model.
    with replaced(model, "should_save_on_this_rank", lambda _: True):
        model.save_pretrained(partial)
    tokenizer.save_pretrained(partial)
    files = filter(Path.is_file, partial.rglob("*"))
    # The configuration comes last, so that a folder that has it is whole.
    for file in sorted(files, key=lambda file: file == partial / hub.CONFIG):
        (target := folder / file.relative_to(partial)).parent.mkdir(exist_ok=True)
        file.replace(target)
    shutil.rmtree(partial)
