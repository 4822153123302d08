"""The format of one agent's checkpoint file.

Format 1 has an "optimizer" and a "scheduler". Format 2 has lists of them, and the number of
"shards" that the model was cut into. Format 3 adds the "places" of the model's tensors in the
shared model. The lowest format that will do is written.
"""

import copy
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ..._utils import archive
from ..._utils.ancestry import Ancestry
from ...errors import CheckpointError
from ...parameters.kinds import is_shard
from ...parameters.trainable import parameters_of
from ..optimizer import ACTCOptimizer
from . import shards
from .places import Places, places_of, values_at

FORMAT_VERSION = 3
_FORMAT = "actc-checkpoint"
_CPU = torch.device("cpu")


class NewerFormatError(CheckpointError):
    """The file was written by a later release, so no older checkpoint should be tried."""


@dataclass
class Contents:
    """All that one agent's checkpoint file holds."""

    step: int
    agent: int
    members: list[int]
    model: dict[str, Any]
    optimizers: list[dict[str, Any]]
    schedulers: list[dict[str, Any]]
    random: dict[str, Any]
    extra: Any
    kinds: list[str] | None = None  # the optimizers' classes
    shards: int = 1
    #: For each optimizer, where its state has the shared model's values of the `model`'s tensors.
    places: list[Places] | None = None

    @classmethod
    def capture(
        cls,
        step: int,
        weights: dict[str, Any],
        optimizers: Sequence[ACTCOptimizer],
        schedulers: Sequence[Any] = (),
        extra: Any = None,
    ) -> "Contents":
        first, states = optimizers[0], [optimizer.state_dict() for optimizer in optimizers]
        if (count := _count_shards(optimizers)) > 1 or any(map(is_shard, weights.values())):
            weights, states = shards.unwrap(weights), shards.unwrap(states)
        scheduled = [scheduler.state_dict() for scheduler in schedulers]
        position = step, first.rank, first.members
        return cls(
            *position, weights, states, scheduled, _random(), extra, _kinds(optimizers), count
        )

    def note_places(self, optimizers: Sequence[ACTCOptimizer]) -> None:
        """After `capture`, so that the shared model can be read without the optimizers."""
        states = zip(optimizers, self.optimizers, strict=True)
        held = [bool(each.options.cycle and state["actc"]["buffers"]) for each, state in states]
        if any(held) and self.shards == 1:
            pairs = zip(optimizers, held, strict=True)
            self.places = [places_of(o.communicator.tensors * has, self.model) for o, has in pairs]

    @property
    def lineage(self) -> str:
        return str(self.optimizers[0]["actc"]["lineage"])

    @property
    def agents(self) -> int:
        """Present or not."""
        return int(self.optimizers[0]["actc"]["agents"])

    @property
    def ancestry(self) -> Ancestry:
        recorded = self.optimizers[0]["actc"].get("ancestry")
        return Ancestry.from_json(recorded, self.step).at(self.step)

    @ancestry.setter
    def ancestry(self, ancestry: Ancestry) -> None:
        self.optimizers[0]["actc"]["ancestry"] = ancestry.to_json()

    def write(self, path: Path) -> None:
        archive.write(path, self._fields())

    def _fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"format": _FORMAT, **vars(self), "version": FORMAT_VERSION}
        if self.places is None:
            del fields["places"]
            fields["version"] = 2
        if (
            len(self.optimizers) == self.shards == 1
            and len(self.schedulers) <= 1
            and not self.places
        ):
            del fields["kinds"], fields["shards"]
            optimizer, scheduler = fields.pop("optimizers")[0], [*fields.pop("schedulers"), None][0]
            fields.update(version=1, optimizer=optimizer, scheduler=scheduler)
        return fields

    def shared_values(self) -> dict[str, Tensor]:
        """The shared model's, by their names in the model. It is empty if there are no `places`."""
        found: dict[str, Tensor] = {}
        for places, state in zip(self.places or (), self.optimizers, strict=False):
            found |= values_at(places, state["actc"]["buffers"], self.model)
        return found

    def lend(self, with_weights: bool) -> bytes:
        """For an agent that has no file: all but the optimizers' tensors, which it can do without.

        Of the weights it gets the shared model, or else none.
        """
        model = copy.copy(self.model) if with_weights else {}
        model.update(self.shared_values() if with_weights else {})
        dropped: dict[str, Any] = {
            "buffers": None,
            "in_flight": None,
            "side": None,
            "is_lent": not with_weights,
        }
        states: list[dict[str, Any]] = [
            each | {"state": {}, "actc": each["actc"] | dropped} for each in self.optimizers
        ]
        lent = replace(self, model=model, optimizers=states, places=None)
        return archive.to_bytes(archive.in_memory(lent._fields()))

    @property
    def is_lent(self) -> bool:
        return bool(self.optimizers[0]["actc"].get("is_lent"))

    @classmethod
    def read(
        cls, source: Path | IO[bytes], lazily: bool = False, is_checked: bool = True
    ) -> "Contents":
        """With `lazily`, the tensors of the model and the optimizers stay in the file for now."""
        fields = archive.read_lazily(source, is_checked) if lazily else archive.read(source)
        contents = cls._from_fields(fields, source)
        for name in ("schedulers", "random", "extra"):
            setattr(contents, name, archive.in_memory(getattr(contents, name), device=_CPU))
        return contents

    @classmethod
    def _from_fields(cls, fields: Any, source: object) -> "Contents":
        if not isinstance(fields, dict) or fields.pop("format", None) != _FORMAT:
            raise CheckpointError(f"{source} is not a checkpoint")
        if (version := fields.pop("version", None)) not in range(1, FORMAT_VERSION + 1):
            raise NewerFormatError(
                f"{source} has format {version}, and this release reads formats up to "
                f"{FORMAT_VERSION}. Upgrade actc_torch."
            )
        try:
            if version == 1:
                fields["optimizers"], scheduler = [fields.pop("optimizer")], fields.pop("scheduler")
                fields["schedulers"] = [] if scheduler is None else [scheduler]
            return cls(**fields)
        except (KeyError, TypeError) as error:
            raise CheckpointError(f"{source} is not a whole checkpoint ({error})") from error

    def fit_to(self, optimizers: Sequence[ACTCOptimizer]) -> None:
        """Check that it was saved from optimizers like these, and give its shards their mesh."""
        if len(self.optimizers) != len(optimizers) or self.kinds not in (None, _kinds(optimizers)):
            raise CheckpointError(
                f"The checkpoint holds {', '.join(self.kinds or ['one optimizer'])}, and was given "
                f"{', '.join(_kinds(optimizers))}. Pass the same optimizers, in the same order."
            )
        if self.shards != (count := _count_shards(optimizers)):
            raise CheckpointError(
                f"The checkpoint's model is in {self.shards} shards, and this one in {count}. "
                "Resume with as many devices in a node. torch.distributed.checkpoint can reshard."
            )
        sharded = (p for optimizer in optimizers for p in parameters_of(optimizer) if is_shard(p))
        if (like := next(sharded, None)) is not None:
            mesh = like.device_mesh  # type: ignore[attr-defined]
            self.model, self.optimizers = shards.rewrap(
                archive.in_memory([self.model, self.optimizers], device=_CPU), mesh
            )

    def load_optimizers(self, optimizers: Sequence[ACTCOptimizer]) -> None:
        """What is still in the file is read into the optimizers' own tensors, where they fit.

        The rest goes straight to its parameter's device, so that the host never holds all of it.
        """
        for optimizer, state in zip(optimizers, self.optimizers, strict=True):
            inner = {key: value for key, value in state.items() if key != "actc"}
            own = optimizer.optimizer.state_dict()
            devices = dict(enumerate(p.device for g in optimizer.param_groups for p in g["params"]))
            if isinstance(entries := inner.get("state"), dict):
                inner["state"] = {
                    key: archive.in_memory(
                        each, own.get("state", {}).get(key), devices.get(key, _CPU)
                    )
                    for key, each in entries.items()
                }
            inner = archive.in_memory(inner, own, _CPU)
            optimizer.load_state_dict(inner | {"actc": state["actc"]})

    def restore_generators(self) -> None:
        random.setstate(self.random["python"])
        np.random.set_state(self.random["numpy"])
        torch.set_rng_state(self.random["torch"])
        if self.random["cuda"] is not None and torch.cuda.is_available():
            torch.cuda.set_rng_state(self.random["cuda"])


def read_position(path: Path) -> tuple[int, Ancestry]:
    """The rank that saved a file, and its ancestry. It reads no tensor."""
    contents = Contents._from_fields(archive.read_lazily(path, is_checked=False), path)
    try:
        return contents.agent, contents.ancestry
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise CheckpointError(f"{path} is not a whole checkpoint ({error!r})") from error


def _kinds(optimizers: Sequence[ACTCOptimizer]) -> list[str]:
    return [type(optimizer._tracker.optimizer).__name__ for optimizer in optimizers]


def _count_shards(optimizers: Sequence[ACTCOptimizer]) -> int:
    placements = [optimizer._tracker.placement for optimizer in optimizers]
    return max(placement.size if placement.is_sharded else 1 for placement in placements)


def _random() -> dict[str, Any]:
    kind, key, *rest = np.random.get_state(legacy=True)
    return {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(key).tolist(), *rest),
        "torch": torch.get_rng_state(),
        "cuda": torch.cuda.get_rng_state() if torch.cuda.is_initialized() else None,
    }
