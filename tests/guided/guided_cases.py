"""Tiny transformers of each kind, with tasks that differ from token to token."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import transformers as hf
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA, add_rotations

VOCABULARY, WIDTH, LENGTH = 200, 32, 7
#: The tasks use only so many of the tokens, and map each to a target of its own.
USED = 12
TARGETS = torch.randperm(USED, generator=torch.Generator().manual_seed(0)) + 3

SIZES = {"hidden_size": WIDTH, "num_hidden_layers": 2, "num_attention_heads": 2}
SIZES |= {"intermediate_size": 64, "initializer_range": 0.15}


class Case(NamedTuple):
    model: nn.Module
    #: From a batch of tokens to its losses.
    losses: Callable
    examples: int = 8

    def closure(self, examples=None):
        tokens = torch.randint(USED, (examples or self.examples, LENGTH))
        return lambda: self.losses(tokens)

    @torch.no_grad()
    def held_out(self):
        generator = torch.Generator().manual_seed(1)
        tokens = torch.randint(USED, (64, LENGTH), generator=generator)
        return float(self.losses(tokens).float().mean())

    def train(self, steps=20, **settings):
        optimizer = LayerwiseSLBA(self.model, **{"seed": 0} | settings)
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
        for _ in range(steps):
            optimizer.step(self.closure())
            schedule.step()
        return optimizer


def token_losses(logits, labels):
    return F.cross_entropy(logits.float().transpose(1, 2), labels, reduction="none")


def answers(tokens):
    """The first two tokens are a prompt."""
    return TARGETS[tokens].index_fill(1, torch.arange(2), -100)


def padding_mask(tokens):
    return (torch.arange(LENGTH) < LENGTH - tokens[:, :1] % 3).long()


def only_blocks(model):
    """Train the matrices between the embeddings and the head."""
    for parameter in model.parameters():
        parameter.requires_grad_(parameter.ndim == 2 and VOCABULARY not in parameter.shape)
    return model.eval()


def gpt2(vocabulary=VOCABULARY):
    sizes = {"n_embd": WIDTH, "n_layer": 2, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    config = hf.GPT2Config(vocab_size=vocabulary, n_positions=200, initializer_range=0.15, **sizes)
    return hf.GPT2LMHeadModel(config).eval()


def llama(**changes):
    config = hf.LlamaConfig(vocab_size=VOCABULARY, **SIZES | changes)
    return only_blocks(hf.LlamaForCausalLM(config))


def causal(model=None, loss=token_losses):
    model = model or llama()
    return Case(model, lambda tokens: loss(model(tokens).logits, answers(tokens)))


def tied():
    """All parameters train, and the head is the table of embeddings."""
    return causal(gpt2())


def sequence_to_sequence():
    config = hf.T5Config(
        vocab_size=VOCABULARY, d_model=WIDTH, d_kv=16, d_ff=64, num_layers=2, num_heads=2
    )
    model = only_blocks(hf.T5ForConditionalGeneration(config))

    def losses(tokens):
        logits = model(input_ids=tokens[:, :4], decoder_input_ids=tokens, use_cache=False).logits
        return token_losses(logits, answers(tokens))

    return Case(model, losses)


def bert(kind, **settings):
    return kind(hf.BertConfig(vocab_size=VOCABULARY, **SIZES, **settings)).eval()


def masked():
    return causal(only_blocks(bert(hf.BertForMaskedLM)))


def tagger():
    model = bert(hf.BertForTokenClassification, num_labels=5)

    def losses(tokens):
        mask = padding_mask(tokens)
        labels = (tokens % 5).where(mask == 1, -100)
        return token_losses(model(tokens, attention_mask=mask).logits, labels)

    return Case(model, losses)


def classifier(model, position):
    def losses(tokens):
        return F.cross_entropy(model(tokens).logits, tokens[:, position] % 3, reduction="none")

    return Case(model, losses, examples=32)


def first_token_classifier():
    model = bert(hf.BertForSequenceClassification, num_labels=3)
    return classifier(model, 0)


def last_token_classifier():
    config = hf.LlamaConfig(vocab_size=VOCABULARY, num_labels=3, pad_token_id=50, **SIZES)
    model = hf.LlamaForSequenceClassification(config).eval()
    return classifier(model, -1)


class MeanPooled(nn.Module):
    def __init__(self):
        super().__init__()
        config = hf.BertConfig(vocab_size=VOCABULARY, **SIZES)
        self.body, self.head = hf.BertModel(config, add_pooling_layer=False), nn.Linear(WIDTH, 1)

    def forward(self, tokens, attention_mask):
        states = self.body(tokens, attention_mask=attention_mask).last_hidden_state
        weights = attention_mask[..., None] / attention_mask.sum(1)[:, None, None]
        return self.head((states * weights).sum(1))[:, 0]


def pooled_regression():
    model = MeanPooled().eval()

    def losses(tokens):
        mask = padding_mask(tokens)
        odd_share = (tokens % 2 * mask).sum(1) / mask.sum(1)
        return (model(tokens, attention_mask=mask) - 4 * odd_share).square()

    return Case(model, losses)


def vision():
    config = hf.ViTConfig(image_size=8, patch_size=4, num_channels=1, num_labels=3, **SIZES)
    model, pictures = hf.ViTForImageClassification(config).eval(), torch.randn(USED, 1, 8, 8)

    def losses(tokens):
        logits = model(pictures[tokens[:, 0]] + 0.3 * pictures[tokens[:, 1]]).logits
        return F.cross_entropy(logits, tokens[:, 0] % 3, reduction="none")

    return Case(model, losses)


class Residual(nn.Module):
    """A network that no library knows, with its stream as a plain sum."""

    def __init__(self, blocks=3, classes=USED + 3, width=WIDTH):
        super().__init__()
        self.table = nn.Embedding(USED, width).requires_grad_(False)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, 48), nn.Tanh(), nn.Linear(48, width))
            for _ in range(blocks)
        )
        self.head = nn.Linear(width, classes)

    def forward(self, tokens):
        stream = self.table(tokens)
        for block in self.blocks:
            stream = stream + block(stream)
        return self.head(stream)


def residual(model=None, loss=token_losses):
    model = model or Residual()
    return Case(model, lambda tokens: loss(model(tokens), answers(tokens)))


def rotated_with_head():
    """Rotations of the writers, under a head that is trained too."""
    model = Residual()
    model.blocks.requires_grad_(False)
    add_rotations(model, [f"blocks.{index}.2" for index in range(3)], block_size=16)
    model.head.requires_grad_()
    return residual(model)


KINDS = [causal, tied, sequence_to_sequence, masked, tagger, residual]
KINDS += [first_token_classifier, last_token_classifier, pooled_regression, vision]


def weights_of(model):
    return [parameter.detach().clone() for parameter in model.parameters()]


def are_equal(first, second):
    return all(torch.equal(a, b) for a, b in zip(first, second, strict=True))
