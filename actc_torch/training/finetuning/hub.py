"""Finding a pretrained model's files, in a folder or on the Hugging Face hub.

Only JSON, vocabularies and safetensors are fetched. So no code and no pickle ever arrives.
"""

import contextlib
import json
from pathlib import Path
from typing import Any

from ..._utils.extras import require

CONFIG, WEIGHTS, INDEX = "config.json", "model.safetensors", "model.safetensors.index.json"
EXTRA = "finetune"
_SETTINGS = ["*.json", "*.txt", "*.jinja", "*.model"]
_WEIGHTS = [WEIGHTS, "model*-of-*.safetensors"]


def find_settings(name: str) -> Path:
    """The folder with the model's configuration and tokenizer. Its weights may be yet to come."""
    folder = Path(name).expanduser()
    if folder.is_file():
        raise ValueError(f"--model {name} is a file. Give the folder that holds {CONFIG}.")
    if not folder.is_dir():
        if name.startswith((".", "/", "~")) or name.count("/") > 1 or "\\" in name:
            raise ValueError(f"--model {name}: there is no such folder. Check the path.")
        with _without_bars():
            folder = _download(name, _SETTINGS)
    if (folder / "adapter_config.json").exists():
        raise ValueError(
            f"{name} is a LoRA adapter. Give a whole model: the run's folder if actc train made "
            "it, or else the result of PEFT's merge_and_unload()."
        )
    if not (folder / CONFIG).is_file():
        raise ValueError(f"{name} has no {CONFIG}, so it is not a model of Transformers.")
    return folder


def fetch_weights(name: str, folder: Path) -> list[Path]:
    """The files of the weights. It makes sure that loading `folder` will read only safetensors."""
    if not Path(name).expanduser().is_dir():
        with _without_bars() if any(folder.glob("*.safetensors")) else contextlib.nullcontext():
            _download(name, _WEIGHTS, revision=folder.name)  # the commit of the settings
    files = [read_json(folder / CONFIG).get("transformers_weights") or WEIGHTS]
    if files == [WEIGHTS] and not (folder / WEIGHTS).exists() and (folder / INDEX).exists():
        files = [INDEX]
    if files[0].endswith(".index.json"):
        files = sorted(set(read_json(folder / files[0]).get("weight_map", {}).values()))
    if not files or not all(file.endswith(".safetensors") for file in files):
        raise ValueError(f"{name} names weights that are not safetensors. {_CONVERT}")
    if missing := [file for file in files if not (folder / file).is_file()]:
        advice = _CONVERT if missing == [WEIGHTS] else "Copy the model again."
        advice += " To train it from random weights, add --from-scratch." * (missing == [WEIGHTS])
        raise ValueError(f"{name} has no {missing[0]}. {advice}")
    return [folder / file for file in files]


_CONVERT = (
    "Other formats may be pickles, which can run code, and are never opened. If you trust the "
    "model, load it with Transformers, and give the folder that save_pretrained() writes."
)


def read_json(path: Path) -> dict[str, Any]:
    try:
        if isinstance(value := json.loads(path.read_text(encoding="utf-8")), dict):
            return value
    except ValueError:
        pass
    raise ValueError(f"{path} is damaged. Copy or download the model again.")


def _without_bars() -> contextlib.AbstractContextManager[Any]:
    return require("huggingface_hub.utils", EXTRA).disable_progress_bars()


def _download(name: str, patterns: list[str], revision: str | None = None) -> Path:
    hub, errors = require("huggingface_hub", EXTRA), require("huggingface_hub.errors", EXTRA)
    try:
        return Path(
            hub.snapshot_download(
                name, revision=revision, allow_patterns=patterns, ignore_patterns=["*/*"]
            )
        )
    except Exception as error:  # a dropped connection raises those of the HTTP library
        cause = error.__cause__ if isinstance(error, errors.LocalEntryNotFoundError) else error
        status = getattr(getattr(cause, "response", None), "status_code", None)
        if isinstance(cause, errors.GatedRepoError):
            problem = "is gated. Accept its terms on its page, and run `hf auth login` on each host"
        elif isinstance(cause, errors.HFValidationError) or status in (401, 403, 404):
            problem = (
                "is no folder, and the Hugging Face hub has no such model for you. Check the "
                "name, or run `hf auth login` if it is private"
            )
        else:
            reason = str(cause or error).strip().partition("\n")[0]
            raise ConnectionError(  # a restart may mend it
                f"--model {name} could not be downloaded from the Hugging Face hub ({reason}). "
                "Check the connection and the disk, and run the command again. Or give a folder "
                "that holds the model."
            ) from None
        raise ValueError(f"--model {name} {problem}.") from None
