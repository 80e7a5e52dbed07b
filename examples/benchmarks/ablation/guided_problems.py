"""Cheap forms of the tasks that get the guided step: two blocks of a pretrained transformer."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from itertools import chain, islice, repeat
from pathlib import Path

import torch
from torch import Tensor, nn

from ..language import data, models, tasks
from ..language.suite import POS, TREC, bert_rotations
from ..methods.finetune import adam
from ..problems.base import Closure, Task
from .problem import Problem

#: Takes a seed, the data's files and the batch's size.
Build = Callable[..., Task]

WRITERS = r".*\.\d+\..*\b(c_proj|output\.dense)"
LLAMA_WRITERS = r".*(o_proj|down_proj)"
train_writers = partial(models.all_linear, layers=WRITERS)


def in_two_blocks(unfreeze: Callable[[nn.Module], None], model: nn.Module) -> None:
    """Keep the first block and the last."""
    blocks = next(each for each in model.modules() if isinstance(each, nn.ModuleList))
    del blocks[1:-1]
    unfreeze(model)


def read_questions(*files: Path) -> list[list[tuple[str, str]]]:
    """Each question is the answer to its kind."""
    kinds = list(data.PROMPTS["trec"])
    return [
        [(kinds[kind], text) for text, kind in data.read_labelled(file, kinds)] for file in files
    ]


def language_model(unfreeze: Callable[[nn.Module], None] = train_writers) -> Build:
    given = ("distilbert/distilgpt2", tasks.CAUSAL, read_questions)
    return partial(tasks.generation, *given, partial(in_two_blocks, unfreeze), vocabulary="used")


def labeller(examples: Callable, unfreeze: Callable[[nn.Module], None] = train_writers) -> Build:
    return partial(tasks.labelling, examples, partial(in_two_blocks, unfreeze))


def repeated(build: Build, seed: int, **settings: object) -> Task:
    """Every step has the first batch, and the loss is that batch's own."""
    task = build(seed, **settings)
    closure = next(task.closures)
    evaluate = torch.no_grad(lambda: (float(closure().mean()), 0.0))
    return replace(task, closures=repeat(closure), evaluate=evaluate)


def with_spikes(build: Build, seed: int, **settings: object) -> Task:
    """Every seventh batch has thirty times the usual weight."""
    task = build(seed, **settings)
    closures = (
        (lambda closure=closure: 30 * closure()) if step % 7 == 6 else closure
        for step, closure in enumerate(task.closures)
    )
    return replace(task, closures=closures)


@cache
def _fitted_weights(build: Build, files: tuple[Path, ...]) -> dict:
    task, steps = build(99, files=files, size=32), 150
    optimizer, step = adam(task, 0, 1e-3)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for closure in islice(task.closures, steps):
        step(closure)
        schedule.step()
    return deepcopy(task.model.state_dict())


def fitted(build: Build, seed: int, files: tuple[Path, ...], size: int) -> Task:
    """Adam has trained the model on the same data."""
    task = build(seed, files=files, size=size)
    task.model.load_state_dict(_fitted_weights(build, files))
    return task


def untrained(seed: int) -> Task:
    """A tiny BERT tags each token as odd or even, from a random start."""
    import transformers

    torch.manual_seed(seed)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=100, num_hidden_layers=1, **sizes)
    model = transformers.BertForTokenClassification(config).eval()

    def losses(tokens: Tensor) -> Tensor:
        return nn.functional.cross_entropy(model(tokens).logits.mT, tokens % 2, reduction="none")

    held_out = torch.randint(100, (256, 5))
    closures = (partial(losses, torch.randint(100, (32, 5))) for _ in repeat(None))
    return Task(model, closures, torch.no_grad(lambda: (float(losses(held_out).mean()), 0.0)))


def tiny_language_model(family: str, seed: int) -> tuple[nn.Module, Callable[[int], Closure]]:
    """A random model, and its closures for so many texts of a Markov chain."""
    import transformers as hf

    torch.manual_seed(seed)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
    config = hf.AutoConfig.for_model(
        family, vocab_size=64, num_attention_heads=2, eos_token_id=1, **sizes
    )
    model = hf.AutoModelForCausalLM.from_config(config).eval()
    following = (3 * torch.randn(64, 64)).softmax(1)

    def losses(tokens: Tensor) -> Tensor:
        logits = model(tokens[:, :-1], use_cache=False).logits
        return nn.functional.cross_entropy(logits.mT, tokens[:, 1:], reduction="none")

    def draw(count: int) -> Closure:
        tokens = [torch.randint(64, (count, 1))]
        for _ in range(12):
            tokens.append(torch.multinomial(following[tokens[-1][:, 0]], 1))
        return partial(losses, torch.cat(tokens, 1))

    return model, draw


def markov(family: str, trained: str, size: int, adams_steps: int, seed: int) -> Task:
    """Adam first trains the whole model for so many steps."""
    model, draw = tiny_language_model(family, seed)
    held_out, optimizer = draw(512), torch.optim.Adam(model.parameters())
    for _ in range(adams_steps):
        optimizer.zero_grad()
        draw(16)().mean().backward()
        optimizer.step()
    models.all_linear(model.requires_grad_(False), trained)
    closures = (draw(size) for _ in repeat(None))
    return Task(model, closures, torch.no_grad(lambda: (float(held_out().mean()), 0.0)))


def misled(build: Build, seed: int, **settings: object) -> Task:
    """In the first eight steps, every second example's loss has the wrong sign."""
    task = build(seed, **settings)
    signs = (-1) ** torch.arange(settings["size"])[:, None]
    wrong = (lambda closure=closure: signs * closure() for closure in islice(task.closures, 8))
    return replace(task, closures=chain(wrong, task.closures))


def problem(build: Build, files: tuple[str, ...], batch: int, steps: int, **settings) -> Problem:
    return Problem(partial(build, size=batch), steps, files, **settings)


tagger, classifier = labeller(tasks.tagged_words), labeller(tasks.questions)
PROBLEMS = {
    "language": problem(language_model(), TREC, 8, 25),
    "lora": problem(language_model(partial(models.lora, layers=WRITERS)), TREC, 8, 25),
    "tagger": problem(tagger, POS, 8, 30),
    "untrained": Problem(untrained, 60, decays=False),
    "classifier": problem(classifier, TREC, 16, 40),
    "rotated": problem(labeller(tasks.questions, bert_rotations), TREC, 16, 30),
    "batch_of_1": problem(classifier, TREC, 1, 80),
    "batch_of_4": problem(classifier, TREC, 4, 60),
    "repeated": problem(partial(repeated, language_model()), TREC, 8, 30),
    "spikes": problem(partial(with_spikes, tagger), POS, 8, 30),
    "fitted": problem(partial(fitted, classifier), TREC, 2, 120),
    "fitted_markov": Problem(partial(markov, "llama", LLAMA_WRITERS, 1, 800), 100, decays=False),
    "post_norm": Problem(partial(markov, "olmo2", f"{LLAMA_WRITERS}|lm_head", 16, 0), 30),
    "fitted_tagger": problem(partial(fitted, tagger), POS, 8, 30),
    "misled": problem(partial(misled, tagger), POS, 8, 60),
}
