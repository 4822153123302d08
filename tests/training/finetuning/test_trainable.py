"""What is trained on unusual architectures is what text reaches, and what the estimate counts."""

import shutil

import pytest
import torch
import transformers

from actc_torch.training.config import TrainConfig
from actc_torch.training.finetuning import memory, preparation
from actc_torch.training.finetuning.trainable import make_trainable
from actc_torch.training.trainer import Trainer
from tests.training.finetuning.test_training import configure

TEXT = {"vocab_size": 400, "hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1}
HEADS = {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 8}
VISION = {"num_attention_heads": 2, "image_size": 8, "patch_size": 4}
MODELS = {
    "mamba": TEXT,
    "mamba2": TEXT | {"num_heads": 4, "head_dim": 8, "n_groups": 1, "chunk_size": 4},
    "gemma3": {
        "text_config": TEXT | HEADS,
        "vision_config": TEXT | VISION,
        "mm_tokens_per_image": 4,
    },
    "qwen3_moe": TEXT | HEADS | {"num_experts": 32, "moe_intermediate_size": 16},
    "mixtral": TEXT | HEADS,
}


@pytest.mark.parametrize("lora", [None, 2])
@pytest.mark.parametrize("kind", MODELS)
def test_each_trained_weight_gets_a_gradient_and_is_counted(kind, lora):
    settings = transformers.AutoConfig.for_model(kind, **MODELS[kind])
    config = TrainConfig(model=kind, text="a", optimizer="adamw", lora=lora)
    model = make_trainable(transformers.AutoModelForCausalLM.from_config(settings), config)
    model(input_ids=torch.arange(8)[None], use_cache=False).logits.sum().backward()
    trained = {name: p for name, p in model.named_parameters() if p.requires_grad}
    assert trained and [name for name, p in trained.items() if p.grad is None] == []
    frozen = [name for name, p in model.named_parameters() if not p.requires_grad]
    assert lora or all("vision" in name or "projector" in name for name in frozen)
    counts = [sum(p.numel() for p in each) for each in (model.parameters(), trained.values())]
    assert memory.estimate(config, settings, 8, True).model == 4 * counts[0] + 12 * counts[1]


@pytest.mark.parametrize("lora", [None, 2])
def test_a_run_that_began_with_the_vision_tower_goes_on_with_it(copy, tmp_path, monkeypatch, lora):
    settings = transformers.AutoConfig.for_model("gemma3", **MODELS["gemma3"])
    transformers.AutoModelForCausalLM.from_config(settings).save_pretrained(copy)
    config = configure(copy, tmp_path, lora=lora, resume=True, context=32)
    with monkeypatch.context() as earlier:
        earlier.setattr(preparation, "resumes_whole", lambda *_: True)
        unbroken = Trainer(config).run().loss
    shutil.rmtree(config.out / "checkpoints/step-000000008")
    resumed = Trainer(config)
    assert resumed.optimizer.steps == 4 and resumed.run().loss == unbroken
