"""A small transformer that predicts the next byte."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

CONTEXT, WIDTH, DEPTH, BATCH_SIZE = 32, 32, 2, 16


class Block(nn.Module):
    def __init__(self, width: int, head_width: int = 16) -> None:
        super().__init__()
        self._heads = 1 if width % head_width else width // head_width
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.think = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.ReLU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.attend(x).unflatten(-1, (3, self._heads, -1)).permute(2, 0, 3, 1, 4)
        seen = functional.scaled_dot_product_attention(query, key, value, is_causal=True)
        x = x + self.merge(seen.transpose(1, 2).flatten(2))
        return x + self.think(x)


class Transformer(nn.Module):
    def __init__(self, context: int = CONTEXT, width: int = WIDTH, depth: int = DEPTH) -> None:
        super().__init__()
        self.embed, self.place = nn.Embedding(256, width), nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(Block(width) for _ in range(depth)))
        self.predict = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 256))

    def forward(self, text: Tensor) -> Tensor:
        return self.predict(self.blocks(self.embed(text) + self.place.weight[: text.shape[1]]))


def loss(model: nn.Module, rows: Tensor) -> Tensor:
    """The mean cross-entropy of each byte given those before it, in nats."""
    rows = rows.long()
    return functional.cross_entropy(model(rows[:, :-1]).flatten(0, 1), rows[:, 1:].flatten())


def schedule(optimizer: torch.optim.Optimizer, steps: int) -> torch.optim.lr_scheduler.LambdaLR:
    """Warm up for a tenth of the steps, then follow a cosine to zero."""
    warm = max(1, steps // 10)

    def factor(step: int) -> float:
        cooled = min(1.0, (step - warm) / max(1, steps - warm))
        return (step + 1) / warm if step < warm else (1 + math.cos(math.pi * cooled)) / 2

    return torch.optim.lr_scheduler.LambdaLR(optimizer, factor)


@torch.no_grad()
def held_out_loss(model: nn.Module, rows: Tensor) -> float:
    return sum(loss(model, part).item() * len(part) for part in rows.split(128)) / len(rows)
