"""The models, data and optimizers that trials train."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn, optim

from examples.language import texts, transformer
from examples.mnist import digits, network


class Task(NamedTuple):
    """Samples are indices. `batch` is that of all ranks together, so DDP's run is the same on any number of them."""

    make_model: Callable[[], nn.Module]
    shard: Callable[[int, int, str, int], Tensor]  # Of a rank, the world size, the split and a seed.
    loss: Callable[[nn.Module, Tensor], Tensor]
    held_out_loss: Callable[[nn.Module], float]
    batch: int
    steps: int
    accuracy: Callable[[nn.Module], float] | None = None


def perceptron() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 48), nn.ReLU(), nn.Linear(48, 10))


def batch_norm_network() -> nn.Module:
    def block(inputs: int, outputs: int, size: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, size, 2, size // 2, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]

    return nn.Sequential(*block(1, 8, 5), *block(8, 16, 3), *block(16, 32, 3), nn.Flatten(), nn.Linear(512, 10))


def language(kinds: int, width: int = transformer.WIDTH, steps: int = 200) -> Task:
    rows, held_out = texts.cut(texts.standard_library(kinds), transformer.CONTEXT)
    return Task(
        functools.partial(transformer.Transformer, width=width),
        functools.partial(texts.shard, torch.arange(len(rows))),
        lambda model, samples: transformer.loss(model, rows[samples]),
        lambda model: transformer.held_out_loss(model, held_out[:: max(1, kinds // 4)]),
        batch=64,
        steps=steps,
    )


def mnist(make_model: Callable[[], nn.Module], steps: int) -> Task:
    (images, labels), held_out = ((x.unsqueeze(1) / 255, y) for x, y in digits.hold_out(*digits.bundled()))
    return Task(
        make_model,
        functools.partial(digits.shard, labels),
        lambda model, samples: nn.functional.cross_entropy(model(images[samples]), labels[samples]),
        lambda model: nn.functional.cross_entropy(model.eval()(held_out[0]), held_out[1]).item(),
        batch=128,
        steps=steps,
        accuracy=lambda model: (model.eval()(held_out[0]).argmax(1) == held_out[1]).float().mean().item(),
    )


def distilgpt2(lora: int = 0) -> Task:
    from transformers import AutoTokenizer
    from transformers.utils.logging import disable_progress_bar

    from examples.finetune import pretrained

    disable_progress_bar()
    tokenizer = AutoTokenizer.from_pretrained(pretrained.DEFAULT_MODEL)
    rows, held_out = pretrained.cut(texts.standard_library(4), tokenizer, 128)
    return Task(
        lambda: pretrained.load(pretrained.DEFAULT_MODEL, lora)[0],
        functools.partial(texts.shard, torch.arange(len(rows))),
        lambda model, samples: pretrained.loss(model, rows[samples]),
        lambda model: pretrained.held_out_loss(model, held_out),
        batch=4,
        steps=30,
    )


def encoder(name: str, layers: int) -> Task:
    """A pretrained encoder's first layers, with a new head that guesses every fourth token, which is masked.

    Its classes are the 511 commonest tokens, and one for all the rest.
    """
    from transformers import AutoModelForTokenClassification, AutoTokenizer
    from transformers.utils import logging

    logging.disable_progress_bar()
    logging.set_verbosity_error()  # It would list the layers that are left out.
    tokenizer = AutoTokenizer.from_pretrained(name)
    kinds = [tokenizer(text.decode(errors="replace"), verbose=False).input_ids for text in texts.standard_library(4)]
    stream = torch.tensor([each[: min(map(len, kinds))] for each in kinds]).flatten()
    rows, held_out = texts.cut_stream(stream, 31, "tokens")
    classes = torch.zeros(len(tokenizer), dtype=torch.long)
    classes[stream.bincount().topk(511).indices] = torch.arange(1, 512)

    def loss(model: nn.Module, rows: Tensor) -> Tensor:
        is_masked = (torch.arange(rows.shape[1]) + rows.sum(1, keepdim=True)) % 4 == 0
        logits = model(rows.masked_fill(is_masked, tokenizer.mask_token_id)).logits
        return nn.functional.cross_entropy(logits[is_masked], classes[rows[is_masked]])

    return Task(
        lambda: AutoModelForTokenClassification.from_pretrained(name, num_labels=512, num_hidden_layers=layers).train(),
        functools.partial(texts.shard, torch.arange(len(rows))),
        lambda model, samples: loss(model, rows[samples]),
        lambda model: loss(model.eval(), held_out).item(),
        batch=32,
        steps=40,
    )


def resnet18() -> Task:
    import timm

    (images, labels), held_out = digits.hold_out(*digits.bundled())

    def loss(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
        pictures = nn.functional.interpolate(images.unsqueeze(1) / 127.5 - 1, 64).expand(-1, 3, -1, -1)
        return nn.functional.cross_entropy(model(pictures), labels, label_smoothing=0.1)

    return Task(
        lambda: timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10),
        functools.partial(digits.shard, labels),
        lambda model, samples: loss(model, images[samples], labels[samples]),
        lambda model: loss(model.eval(), *held_out).item(),
        batch=32,
        steps=60,
    )


def muon(model: nn.Module, lr: float) -> list[optim.Optimizer]:
    """Muon takes the blocks' matrices, with moves as large as those of AdamW, which takes the rest."""
    matrices = {name: param for name, param in model.named_parameters() if "blocks" in name and param.ndim == 2}
    rest = [param for name, param in model.named_parameters() if name not in matrices]
    return [optim.Muon(matrices.values(), lr, 0.01, adjust_lr_fn="match_rms_adamw"), optim.AdamW(rest, lr, fused=True)]


def lion(model: nn.Module, lr: float) -> list[optim.Optimizer]:
    from lion_pytorch import Lion

    return [Lion(model.parameters(), lr, weight_decay=0.01)]


def _trained(model: nn.Module) -> list[nn.Parameter]:
    return [param for param in model.parameters() if param.requires_grad]


_TASKS: dict[str, Callable[[], Task]] = {
    "language": functools.partial(language, 8),
    "four texts": functools.partial(language, 4),
    "wide": functools.partial(language, 4, 48, 400),
    "encoder": functools.partial(encoder, "sentence-transformers/all-MiniLM-L6-v2", 6),
    "half encoder": functools.partial(encoder, "sentence-transformers/all-MiniLM-L6-v2", 3),
    "e5": functools.partial(encoder, "intfloat/e5-small-v2", 4),
    "perceptron": functools.partial(mnist, perceptron, 300),
    "convolutional": functools.partial(mnist, network.make_model, 300),
    "BatchNorm": functools.partial(mnist, batch_norm_network, 200),
    "distilgpt2": distilgpt2,
    "distilgpt2-lora": functools.partial(distilgpt2, lora=8),
    "resnet18": resnet18,
}
OPTIMIZERS: dict[str, Callable[[nn.Module, float], list[optim.Optimizer]]] = {
    "AdamW": lambda model, lr: [optim.AdamW(_trained(model), lr, fused=True)],
    "SGD": lambda model, lr: [optim.SGD(_trained(model), lr, momentum=0.9)],
    "Muon": muon,
    "Lion": lion,
}


@functools.cache
def load(name: str) -> Task:
    return _TASKS[name]()
