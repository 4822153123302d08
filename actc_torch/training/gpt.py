"""A small GPT language model over bytes, with its preset sizes, schedule and file.

Bytes need no tokenizer, so agents with different texts still have the same model.
"""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._utils import archive
from ..errors import CheckpointError

BYTES = 256
BETAS, MAX_GRADIENT_NORM = (0.9, 0.95), 1.0
_LONGEST_WARM_UP = 2000  # steps
FILE, VERSION = "model.gpt", 1


@dataclass(frozen=True)
class GPTSize:
    """The dimensions of a GPT: its width, layer count, head count and context length."""

    width: int
    layers: int
    heads: int
    context: int  # bytes


SIZES = {
    "tiny": GPTSize(48, 2, 2, 64),
    "small": GPTSize(128, 5, 4, 128),
    "medium": GPTSize(384, 6, 6, 256),
    "large": GPTSize(768, 12, 12, 1024),
}


def is_gpt(name: str) -> bool:
    return name.partition(":")[0] == "gpt"


def parse_size(name: str) -> GPTSize:
    """Parse a model name: `gpt`, `gpt:small` or `gpt:WIDTH,LAYERS,HEADS,CONTEXT`."""
    size = name.partition(":")[2] or "tiny"
    if size in SIZES:
        return SIZES[size]
    numbers = size.split(",")
    if len(numbers) != 4 or not all(number.isdecimal() and int(number) for number in numbers):
        raise ValueError(
            f"{name!r} names no size. Use gpt:{', gpt:'.join(SIZES)}, or "
            "gpt:WIDTH,LAYERS,HEADS,CONTEXT as in gpt:256,4,4,128."
        )
    width, layers, heads, context = map(int, numbers)
    if width % heads:
        raise ValueError(f"In {name!r}, the width must be a multiple of the {heads} heads.")
    return GPTSize(width, layers, heads, context)


class Block(nn.Module):
    """One pre-norm transformer layer: causal self-attention, then an MLP, each with a residual."""

    def __init__(self, size: GPTSize) -> None:
        super().__init__()
        width, self.heads = size.width, size.heads
        self.attention_norm, self.mlp_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.query_key_value = nn.Linear(width, 3 * width, bias=False)
        self.merge = nn.Linear(width, width, bias=False)
        self.expand = nn.Linear(width, 4 * width, bias=False)
        self.contract = nn.Linear(4 * width, width, bias=False)

    def attend(self, x: Tensor) -> Tensor:
        parts = self.query_key_value(x).unflatten(2, (3, self.heads, -1))
        query, key, value = parts.permute(2, 0, 3, 1, 4)  # [batch, head, position, feature]
        attended = F.scaled_dot_product_attention(query, key, value, is_causal=True)
        return self.merge(attended.transpose(1, 2).flatten(2))

    def forward(self, x: Tensor) -> Tensor:
        x = x + self.attend(self.attention_norm(x))
        return x + self.contract(F.gelu(self.expand(self.mlp_norm(x))))


class GPT(nn.Module):
    """A byte-level language model with GPT-2's layout (Radford et al., 2019).

    The output layer shares its weights with the embedding.
    """

    #: Whether the backward pass computes each block's activations again, to save their memory.
    recomputes = False

    def __init__(self, size: GPTSize) -> None:
        super().__init__()
        self.size = size
        self.embedding = nn.Embedding(BYTES, size.width)
        self.positions = nn.Embedding(size.context, size.width)
        self.blocks = nn.Sequential(*(Block(size) for _ in range(size.layers)))
        self.norm = nn.LayerNorm(size.width)
        for table in (self.embedding, self.positions):
            nn.init.normal_(table.weight, std=0.5 / size.width**0.5)

    def forward(self, text: Tensor) -> Tensor:
        """From bytes [batch, position] to scores for the next one, [batch, position, 256]."""
        x = self.embedding(text) + self.positions.weight[: text.shape[1]]
        for block in self.blocks:
            x = checkpoint(block, x, use_reentrant=False) if self.recomputes else block(x)
        return F.linear(self.norm(x), self.embedding.weight)

    def loss(self, windows: Tensor) -> Tensor:
        """The cross-entropy, in nats per byte, of each window's bytes after the first."""
        return F.cross_entropy(self(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())

    @torch.no_grad()
    def sample(
        self,
        prompt: str = "",
        length: int = 400,
        temperature: float = 0.8,
        seed: int = 0,
        top_k: int | None = None,
        top_p: float = 1.0,
    ) -> str:
        """Return `prompt` followed by `length` sampled bytes. A temperature of 0 is greedy."""
        generator, device = torch.Generator().manual_seed(seed % 2**63), self.norm.weight.device
        text = list(b"\n" + prompt.encode(errors="replace"))  # as at the start of a line
        for _ in range(length):
            scores = self(torch.tensor([text[-self.size.context :]], device=device))[0, -1].cpu()
            if temperature:
                chances = ((scores.double() - scores.max()) / temperature).softmax(0)
                chances = keep_likeliest(chances, top_k, top_p)
                text.append(int(torch.multinomial(chances, 1, generator=generator)))
            else:
                text.append(int(scores.argmax()))
        return bytes(text[1:]).decode(errors="replace")


def keep_likeliest(chances: Tensor, top_k: int | None, top_p: float) -> Tensor:
    """Keep the `top_k` largest chances, and of those the fewest that hold the share `top_p`."""
    kept, places = chances.topk(min(top_k or len(chances), len(chances)))
    if top_p < 1:
        kept = kept * (kept.cumsum(0) - kept < top_p * kept.sum())
    return torch.zeros_like(chances).scatter(0, places, kept)


def decay_groups(model: nn.Module) -> list[dict[str, Any]]:
    """Parameter groups in which the norms' gains and biases are spared weight decay."""
    trained = [p for p in model.parameters() if p.requires_grad]
    matrices, vectors = [p for p in trained if p.dim() > 1], [p for p in trained if p.dim() <= 1]
    groups: list[dict[str, Any]] = [{"params": matrices}, {"params": vectors, "weight_decay": 0.0}]
    return [group for group in groups if group["params"]]


def warm_up_and_decay(step: int, total: int, parts: int = 5) -> float:
    """The learning rate as a fraction of its peak: a linear warm-up, then a linear decay to 0.

    The warm-up takes one of so many `parts` of the steps, but at most `_LONGEST_WARM_UP`.
    """
    warm_up = min(total / parts, _LONGEST_WARM_UP)
    return min((step + 1) / warm_up, (total - step) / (total - warm_up), 1.0)


# ---- its file: an archive of its size and weights, which needs no pickle


def save(path: Path, model: GPT) -> None:
    archive.write(path, {"gpt": VERSION, "size": asdict(model.size), "weights": model.state_dict()})


def load(path: Path) -> GPT:
    """Load a GPT, given its file, its run's folder, or the `model.pt` in that folder."""
    file = path / FILE if path.is_dir() else path
    if file.name == "model.pt":
        file = file.with_name(FILE)
    advice = "Give the folder of a run of actc train --text that has ended or saved a checkpoint."
    if not file.is_file():
        raise ValueError(f"{file} does not exist. {advice}")
    try:
        saved = archive.read(file)
    except CheckpointError as error:
        raise ValueError(f"{error}, or is no language model. {advice}") from None
    if not isinstance(saved, dict) or "gpt" not in saved:
        raise ValueError(f"{file} is no language model. {advice}")
    if saved["gpt"] != VERSION:
        raise ValueError(
            f"{file} has version {saved['gpt']}, and this release reads version {VERSION}. "
            "Upgrade actc_torch."
        )
    try:
        with torch.device("meta"):
            model = GPT(GPTSize(**saved["size"]))
        model.load_state_dict(saved["weights"], assign=True)
    except (KeyError, TypeError, RuntimeError):
        raise ValueError(f"The weights in {file} do not fit the size that it states.") from None
    return model.eval()
