"""A run's model, from the files that its end has written or from any of its checkpoints."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._utils.ancestry import best_first
from .._utils.announcing import announce
from .._utils.archive import in_memory
from ..errors import CheckpointError
from ..optim.checkpoint.contents import Contents, NewerFormatError
from ..optim.checkpoint.folder import File, Folder
from ..optim.checkpoint.places import places_of
from ..parameters import naming
from . import classifier, gpt
from .classifier import Classifier, is_classifier
from .config import TrainConfig
from .finetuning import hub, pretrained
from .finetuning.preparation import Preparation
from .finetuning.pretrained import Pretrained
from .task import write_state_dict

#: Of the description of the model, which a checkpoint of the trainer's has in its `extra`.
VERSION = 1

Model = Classifier | gpt.GPT | Pretrained
_FINAL = (gpt.FILE, classifier.DESCRIPTION, hub.CONFIG, "model.pt")


def load_run(path: str | PathLike[str]) -> Model:
    """Load the model of an `actc train` run, given its folder or `model.pt`, without pickle.

    That of a paused or running job comes from its newest checkpoint.
    """
    folder = Path(path).expanduser()
    if folder.is_dir() and _has_trained_on(folder):
        saved = Saved.find(folder)
        announce(__name__, f"The run has not ended. This is its checkpoint of step {saved.step}.")
        if (model := saved.model()) is None:
            raise ValueError(f"{folder} does not describe its model. Use `actc export`.")
        return model
    folder = folder.parent if folder.is_file() else folder
    if (folder / gpt.FILE).exists():
        return gpt.load(folder)
    return Pretrained.load(str(folder)) if is_pretrained(folder) else classifier.load(folder)


def is_pretrained(folder: Path) -> bool:
    """Whether it holds a model of Transformers. Users may keep a config.json beside ours too."""
    ours = (gpt.FILE, classifier.DESCRIPTION, "model.pt")
    return (folder / hub.CONFIG).exists() and not any((folder / name).exists() for name in ours)


def _has_trained_on(folder: Path) -> bool:
    """Whether its newest checkpoint is from before the end. A finished run may be made longer."""
    with contextlib.suppress(CheckpointError, LookupError, TypeError, OSError):
        if not (files := _newest_first(folder / "checkpoints")):
            return False
        if not (final := [folder / name for name in _FINAL if (folder / name).exists()]):
            return True
        newest = Contents.read(path := files[0][0].path, lazily=True, is_checked=False)
        is_later = path.stat().st_mtime > final[0].stat().st_mtime
        return is_later and newest.step < newest.extra["recipe"]["total"]
    return False


def _newest_first(folder: Path) -> list[list[File]]:
    """For each checkpoint, its agents' files. The first is the one that a resume would take."""
    files = Folder(folder).files()
    if newer := next((f.problem for f in files if isinstance(f.problem, NewerFormatError)), None):
        raise newer
    order = best_first({0: [each.ancestry for each in files if each.ancestry]})
    return [[f for f in files if f.ancestry and f.ancestry.is_same(each)] for each in order]


class Saved:
    """One checkpoint of a run or a script, with the files of all agents that are on this disk."""

    def __init__(self, files: list[File]) -> None:
        self._files, self._first = files, Contents.read(files[0].path, lazily=True)
        self.step = self._first.step
        if self._first.shards > 1:
            raise ValueError(
                "This checkpoint holds FSDP2's shards. Resume the script, and save the model there."
            )
        extra = self._first.extra
        is_ours = isinstance(extra, dict) and extra.keys() >= {"recipe", "frozen"}
        self._extra = extra if is_ours else {"frozen": extra}  # as the trainer once wrote it

    @classmethod
    def find(cls, run: Path, step: int | None = None) -> "Saved":
        """The newest that can be read, unless a `step` is given."""
        every = _newest_first(run / "checkpoints") or _newest_first(run)
        if not every:
            raise ValueError(
                f"{run} holds no checkpoint. Give the folder of a run, or one that "
                "save_checkpoint has written. A running job may not have saved yet."
            )
        if not (wanted := [files for files in every if step in (None, files[0].step)]):
            steps = ", ".join(map(str, sorted({files[0].step for files in every})))
            raise ValueError(f"{run} has no checkpoint of step {step}. It has: {steps}.")
        for files in wanted[:-1]:
            try:
                return cls(files)
            except CheckpointError as error:
                announce(__name__, f"Taking an older checkpoint: {error}.")
        return cls(wanted[-1])

    def weights(self) -> dict[str, Any]:
        """The state dict, with the shared model's values or else with the mean of the agents'."""
        first, path = self._first, self._files[0].path
        shared = first.shared_values()
        for part in sorted(path.parent.glob(f"{path.stem}-part-*.ckpt")):  # of a node's processes
            shared |= Contents.read(part, lazily=True).shared_values()
        others = [Contents.read(each.path, lazily=True).model for each in self._files[1:]]
        weights = first.model.copy()
        for name, own in first.model.items():
            weights[name] = (
                shared[name] if name in shared else _mean([own, *(o[name] for o in others)])
            )
        return weights

    def model(self, name: str | None = None) -> Model | None:
        """None if only its weights are known, as for a script's. `name` replaces --model."""
        settings = self._extra.get("recipe", {}).get("settings", {})
        described = self._extra.get("model") or {
            "name": settings.get("--model"),
            "version": VERSION,
        }
        if described["version"] != VERSION:
            raise ValueError("A later release has written this checkpoint. Upgrade actc_torch.")
        if gpt.is_gpt(name := name or described["name"] or ""):
            return self._filled(gpt.GPT(gpt.parse_size(name))).eval()
        if "classes" in described:
            shape, classes = tuple(described["shape"]), list(described["classes"])
            built = self._filled(classifier.make_model(name, shape, len(classes))).eval()
            return Classifier(built, name, classes, shape, described["white"])
        return self._fine_tuned(name, described) if name and not is_classifier(name) else None

    def _fine_tuned(self, name: str, described: Mapping[str, Any]) -> Pretrained:
        run, weights = self._files[0].path.parents[2], self._first.model
        lora = len(weights["0"]) if "0" in weights else None  # the first adapter's rank
        flags = {k: described.get(k, False) for k in ("load_in_4bit", "from_scratch")}
        # A checkpoint from before the description was stored does not say whether it had --bf16.
        for bf16 in [described["bf16"]] if "bf16" in described else [False, True]:
            config = TrainConfig(model=name, text="", lora=lora, bf16=bf16, out=run, resume=True)
            prepared = Preparation(replace(config, **flags), 1, True)
            if prepared.has_base(self._extra["frozen"], model := prepared.model(is_plain=True)):
                self._filled(prepared.checkpointed(model), model)
                prepared.set_stops(model, described.get("has_chats", False))
                return Pretrained(model.eval(), prepared.tokenizer)
        raise ValueError(f"The run adapted other weights than {name} has. Give those with --model.")

    @property
    def _lacks_places(self) -> bool:
        """Whether it has a shared model, and is from before format 3."""
        state = self._first.optimizers[0]["actc"]
        has_cycle = "clock" in state or state.get("choice", {}).get("cycle")
        return bool(self._first.places is None and has_cycle and state["buffers"])

    def _filled(self, module: Any, whole: nn.Module | None = None) -> Any:
        """`module` is the part of the `whole` model that checkpoints hold."""
        if self._lacks_places:
            trained = [p for p in module.parameters() if p.requires_grad]
            exchanged = naming.in_order(trained, whole or module)
            self._first.places = [places_of(exchanged, module.state_dict())]
        try:
            module.load_state_dict(self.weights())
        except (RuntimeError, KeyError) as error:
            raise ValueError(f"The checkpoint is of another model. {error!s:.300}") from None
        return module

    def export(self, folder: Path, name: str | None = None) -> None:
        """Write the files that the end of the run would."""
        if isinstance(model := self.model(name), Pretrained):
            return pretrained.export(folder, model.model, model.tokenizer, 0)
        if self._lacks_places:
            announce(
                __name__,
                "This older checkpoint gives the agents' own weights, which may "
                "differ from the shared model by a cycle of steps.",
            )
        if model is None:
            announce(
                __name__,
                "This checkpoint does not describe its model, so it gives only the state dict. If "
                "it is of an older `actc train --text`, give that run's --model.",
            )
        module = model.model if isinstance(model, Classifier) else model
        write_state_dict(folder, module.state_dict() if module else self.weights(), 0)
        if isinstance(model, Classifier):
            classifier.save(folder, model, 0)
        elif model:
            gpt.save(folder / gpt.FILE, model)


def _mean(values: list[Any]) -> Any:
    """The first of them, unless they are floats that differ."""
    first, *others = every = in_memory(values)
    is_float = isinstance(first, Tensor) and (first.is_floating_point() or first.is_complex())
    if not is_float or all(
        first.shape != each.shape or torch.equal(first, each) for each in others
    ):
        return first
    wide = torch.promote_types(first.dtype, torch.float32)
    return torch.stack(every).mean(0, dtype=wide).to(first.dtype)
