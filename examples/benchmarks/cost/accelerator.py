"""The time and the peak memory of guided steps on ``--device``, on a large random Llama."""

import statistics
import time
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from ..isolation import resident_mib
from ..methods.finetune import layerwise
from ..report.columns import measured, multiple
from ..store import Result, Run, settings_of
from ..study import Study
from ..suite import Options, Suite
from . import cases
from .suites import in_new_interpreter

WRITERS = r".*\.(o_proj|down_proj)"
WAYS = {
    "inference": None,
    "layerwise": cases.Way(partial(layerwise, guided=True), layers=WRITERS),
    "adam": cases.Way(cases.adam, layers=WRITERS),
}


def random_llama(device: str, width: int, depth: int, batch: int, length: int) -> cases.Case:
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": 3 * width, "vocab_size": 16 * width}
    heads = max(width // 64, 1)
    config = LlamaConfig(**sizes, num_hidden_layers=depth, num_attention_heads=heads)
    with torch.device(device):
        model, tokens = LlamaForCausalLM(config), torch.randint(16 * width, (batch, length + 1))

    def losses() -> Tensor:
        logits = model(tokens[:, :-1], use_cache=False).logits.flatten(0, 1)
        return cross_entropy(logits, tokens[:, 1:].flatten(), reduction="none").view(batch, length)

    return model.eval().requires_grad_(False), losses


def measure(way: cases.Way | None, steps: int, device: str, **sizes: int) -> Result:
    """Without a ``way``, each step is a pass of inference."""
    model, losses = random_llama(device, **sizes)
    backend = torch.get_device_module(device)
    step = way.stepper(model, False)[1] if way else torch.no_grad()(lambda closure: closure())
    with torch.no_grad():
        loss_before, seconds = losses().mean().item(), []
    for _ in range(steps):
        start = time.perf_counter()
        step(losses)
        backend.synchronize(device)
        seconds.append(time.perf_counter() - start)
    on_host = torch.device(device).type == "cpu"
    mib = resident_mib().get("VmHWM") if on_host else backend.max_memory_allocated(device) / 2**20
    with torch.no_grad():
        figures = {"loss_before": loss_before, "loss": losses().mean().item(), "mib": mib}
    size = sum(weight.numel() for weight in model.parameters())
    return figures | {"seconds": statistics.median(seconds), "parameters": size}


def studies(options: Options) -> Iterator[Study]:
    sizes = {"device": options.device, "width": options.width or 2048, "depth": options.depth or 16}
    sizes |= {"batch": options.batch or 8, "length": options.length or 128}
    for method, way in WAYS.items():
        run = Run("accelerator", "llama", method, options.steps or 20, setting=settings_of(**sizes))
        call = partial(measure, way, run.budget, **sizes)
        yield Study(run, 1, partial(in_new_interpreter, call, options.threads), alone=True)


NOTE = (
    "Both methods train the layers that write to the residual stream, in float32, on one batch. "
    "The peak is that of torch's allocator, or on a CPU that of the whole process."
)
COLUMNS = {
    "Millions of parameters": measured("parameters", 1e-6),
    "Loss at the start": measured("loss_before"),
    "Loss": measured("loss"),
    "Median step (ms)": measured("seconds", 1e3),
    "Against Adam's step": multiple("seconds", "adam"),
    "Peak (MiB)": measured("mib"),
    "Against Adam's peak": multiple("mib", "adam"),
}
ACCELERATOR = Suite("accelerator", "A large model on one device", studies, NOTE, COLUMNS)
