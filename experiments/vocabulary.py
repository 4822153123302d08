"""A subword tokenizer that needs no download."""


def save_tokenizer(folder, texts, size):
    """Learn a byte-level BPE of `size` tokens from the texts. Token 0 ends a text."""
    import tokenizers
    import transformers

    words = tokenizers.ByteLevelBPETokenizer()
    words.train_from_iterator(texts, size, special_tokens=["<end>"], show_progress=False)
    backend = tokenizers.Tokenizer.from_str(words.to_str())
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="<end>")
    tokenizer.save_pretrained(folder)
