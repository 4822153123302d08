"""A tiny pretrained model in a folder, which needs no download, and messages for it."""

from pydoc_data.topics import topics

import torch

from experiments.vocabulary import save_tokenizer


def user(content, **more):
    return {"role": "user", "content": content, **more}


def assistant(content, **more):
    return {"role": "assistant", "content": content, **more}


def save_tiny_model(folder):
    import transformers

    save_tokenizer(folder, topics.values(), 400)
    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        vocab_size=400, hidden_size=32, intermediate_size=64, num_hidden_layers=2,
        num_attention_heads=2, max_position_embeddings=64, bos_token_id=None, eos_token_id=0,
    )  # fmt: skip
    transformers.LlamaForCausalLM(config).save_pretrained(folder)
    return folder
