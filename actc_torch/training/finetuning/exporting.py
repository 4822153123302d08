"""Saving a fine-tuned model as a folder that `from_pretrained` loads."""

import shutil
from pathlib import Path
from typing import Any

from ..._utils.patching import replaced
from . import hub
from .pretrained import quietly

ADAPTER = "adapter"
#: The files that saving would overwrite in a folder that holds another model.
NAMES = (
    *(hub.CONFIG, hub.WEIGHTS, hub.INDEX, "generation_config.json", ADAPTER),
    *("tokenizer.json", "tokenizer_config.json", "chat_template.jinja"),
)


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
