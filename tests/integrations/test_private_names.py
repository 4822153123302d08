"""The list of the frameworks' private names is whole, and a framework that lacks one is refused."""

import ast
import importlib
import re
from pathlib import Path

import pytest

from actc_torch import integrations
from actc_torch.integrations.private_names import PRIVATE_NAMES, has_member, load_framework

FOLDER = Path(integrations.__file__).parent
LISTED = {
    name
    for owners in PRIVATE_NAMES.values()
    for owner, names in owners.items()
    for name in re.findall(r"\w+", f"{owner} {names}")
}
#: Python's own, the endings of names in strings, and those of this package's other classes.
NO_FRAMEWORKS = {"_getframe", "_replace", "_runtime", "_trainer", "_tracker", "_hold_if_due"}
NO_FRAMEWORKS |= {"_begin_at_own_pace", "_own_pace", "_gathers"}
CALLERS = {"_run_epoch": ["_inner_training_loop"], "on_run_end": ["run"]}


def is_private(name):
    return isinstance(name, str) and re.fullmatch(r"_[A-Za-z]\w*", name)


def is_own(name, node, kind):
    """Whether the class, or a base of ours, has it, and does not take it from a framework."""
    bases = {base: base.__module__.startswith("actc_torch") for base in kind.__mro__[1:]}
    holders = [is_ours for base, is_ours in bases.items() if has_member(base, name)]
    defined = {each.name for each in node.body if isinstance(each, ast.FunctionDef)} | {
        each.attr
        for each in ast.walk(node)
        if isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store)
        and ast.unparse(each.value) == "self"
    }  # fmt: skip
    return all(holders) if holders else name in defined


def foreign_names(source, namespace):
    """The private names that it overrides, reads, writes, imports or spells as a string."""
    found = set()
    for top in ast.parse(source).body:
        kind, members = isinstance(top, ast.ClassDef) and namespace[top.name], set()
        for node in ast.walk(top):
            match node:
                case ast.Attribute(ast.Name("self"), name) | ast.Constant(name) | ast.keyword(name):
                    members.add(name)
                case ast.FunctionDef(name) if kind and node in top.body:
                    members.add(name)
                case ast.Attribute(_, name) | ast.alias(name):
                    found.add(name)
        found |= {n for n in filter(is_private, members) if not (kind and is_own(n, top, kind))}
    return set(filter(is_private, found))


def test_the_list_has_every_private_name_that_the_adapters_use_and_no_other():
    used = set()
    for path in set(FOLDER.rglob("*.py")) - {FOLDER / "private_names.py"}:
        parts = path.relative_to(FOLDER).with_suffix("").parts
        module = ".".join([integrations.__name__, *parts]).removesuffix(".__init__")
        used |= foreign_names(path.read_text(), vars(importlib.import_module(module)))
    assert used - NO_FRAMEWORKS - LISTED == set()
    members = {n for each in PRIVATE_NAMES.values() for ns in each.values() for n in ns.split()}
    assert set(filter(is_private, members)) - used == {"_Sync"}  # which is known by its module


def test_the_search_finds_each_way_to_use_a_private_name():
    source = """
from transformers.trainer import _is_peft_model
class Mine(Trainer):
    def _wrap_model(self):
        self._own, self._train_batch_size = self._memory_tracker, self.accelerator._custom_objects
        self._helper(getattr(self, "_spelt"))
    def _helper(self, _): ...
"""
    from transformers import Trainer

    assert foreign_names(source, {"Mine": type("Mine", (Trainer,), {})}) == {
        *("_is_peft_model", "_wrap_model", "_train_batch_size", "_memory_tracker"),
        *("_custom_objects", "_spelt"),
    }


@pytest.mark.parametrize(
    ("package", "removed", "named"),
    [
        ("transformers", "transformers.trainer.Trainer._run_epoch", "Trainer._run_epoch"),
        ("transformers", "transformers.trainer.nested_gather", "trainer.nested_gather"),
        ("accelerate", "accelerate.data_loader.BatchSamplerShard", "Shard.batch_sampler"),
        ("accelerate", "torch.distributed.distributed_c10d._update_default_pg", "under torch"),
        ("lightning.pytorch", "lightning.pytorch.loops._FitLoop.on_run_end", "Loop.on_run_end"),
    ],
)
def test_a_framework_that_lacks_a_name_is_refused(monkeypatch, package, removed, named):
    load_framework(package, "its-extra")
    owner, _, name = removed.rpartition(".")
    monkeypatch.delattr(removed)
    for caller in CALLERS.get(name, ()):  # as when it is renamed
        monkeypatch.delattr(f"{owner}.{caller}")
    with pytest.raises(ImportError, match=rf'{named}.*pip install "actc-torch\[its-extra\]"'):
        load_framework(package, "its-extra")


def test_trl_has_its_names():
    assert load_framework("trl", "trl").GRPOTrainer


def test_lightning_fits_under_its_other_name():
    assert load_framework("pytorch_lightning", "lightning", "lightning.pytorch").Trainer
