"""Serving TRL's fused head by a plain call of the model.

The fused head multiplies by slices of the output weight. LayerwiseSLBA would see no layer there:
it would copy the whole weight for each slice, and find no head to guide its step from.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad

from torch_slba.integrations._micro_batch import MicroBatch
from torch_slba.integrations._packing import IGNORED_LABEL
from torch_slba.integrations._patching import shadowing
from torch_slba.integrations._unreduced import rows_in_a_piece, widened

#: Marks the entropy while it is served from the first evaluation, to see if the loss reads it.
HELD_ENTROPY = "the entropy"

# From logits (tokens, vocabulary) and their targets.
_STATISTICS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "entropy": lambda logits, _: torch.special.entr(logits.softmax(1)).sum(1),
    "log_sum_sq_probs": lambda logits, _: (2 * logits.log_softmax(1)).logsumexp(1),
    "mean_logits": lambda logits, _: logits.mean(1),
    "is_top1": lambda logits, targets: logits.argmax(1) == targets,
}


def fused_heads(model: nn.Module) -> Iterator[tuple[nn.Module, dict[str, Any]]]:
    """The modules that TRL gave a fused head, each with the settings that it was given."""

    def is_fused(function: Any) -> bool:
        return getattr(getattr(function, "__code__", None), "co_name", "") == "_fused_forward"

    for module in model.modules():
        if is_fused(forward := inspect.unwrap(vars(module).get("forward", len), stop=is_fused)):
            yield module, dict(inspect.getclosurevars(forward).nonlocals)


def _in_float32(forward: Callable[[Tensor], Tensor], hidden: Tensor) -> Tensor:
    with torch.autocast(hidden.device.type, enabled=False):
        return forward(hidden.float())


class PlainHead:
    """Takes the place of one module's `forward` during a step.

    Only the log-probabilities are computed in every evaluation. The other fields feed metrics or
    have no gradient, and are those of the first. So is the entropy, unless ``moves_entropy``.
    """

    def __init__(self, module: nn.Module, settings: dict[str, Any], moves_entropy: bool) -> None:
        self.module, self._forward, self._settings = module, module.forward, settings
        self._moving = ["entropy"] if moves_entropy and "entropy" in settings["outputs"] else []
        self._held: dict[tuple[MicroBatch, int], dict[str, Tensor]] = {}

    @contextmanager
    def in_place(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(shadowing(self.module, forward=self))
            if self._settings.get("cast_lm_head_to_fp32"):
                head = self.module.get_output_embeddings()  # type: ignore[operator]
                stack.enter_context(shadowing(head, forward=partial(_in_float32, head.forward)))
            yield

    def begin(self, micro_batch: MicroBatch) -> None:
        """An evaluation of this micro-batch begins."""
        self._micro_batch, self._calls = micro_batch, 0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        is_restricted = any(kwargs.get(name) is not None for name in ("support_ids", "score_ids"))
        if is_restricted or not kwargs.get("fused_lm_head"):
            return self._forward(*args, **kwargs)
        return self._score(*args, **kwargs)

    def _score(
        self,
        *args: Any,
        fused_lm_head: bool,
        labels: Any = None,
        shift_labels: Any = None,
        num_items_in_batch: Any = None,
        router_aux_loss_coef: float | None = None,
        **kwargs: Any,
    ) -> Any:
        from trl.trainer.utils import FusedCausalLMOutput

        outputs = self._forward(*args, **kwargs | {"use_cache": False})
        logits = outputs.logits
        is_shifted = shift_labels is not None
        targets = shift_labels if is_shifted else pad(labels[:, 1:], (0, 1), value=IGNORED_LABEL)
        targets = targets.to(logits.device)
        fields = self._fields(logits.flatten(0, 1), targets.flatten())
        fields["label_mask"] = targets != IGNORED_LABEL
        width = targets.shape[1] - (not is_shifted)
        fields = {name: field.view_as(targets)[:, :width] for name, field in fields.items()}

        count = fields["label_mask"].sum().clamp(min=1)
        loss = -fields["log_probs"].sum() / (
            count if num_items_in_batch is None else num_items_in_batch
        )
        config, aux_loss = self._settings["text_config"], getattr(outputs, "aux_loss", None)
        if kwargs.get("output_router_logits", getattr(config, "output_router_logits", False)):
            aux_loss = aux_loss if isinstance(aux_loss, Tensor) else loss.new_zeros(())
            if router_aux_loss_coef is None:
                router_aux_loss_coef = getattr(config, "router_aux_loss_coef", 0.0)
            loss = loss + router_aux_loss_coef * aux_loss
        return FusedCausalLMOutput(loss=loss, aux_loss=aux_loss, **fields)

    def _fields(self, logits: Tensor, targets: Tensor) -> dict[str, Tensor]:
        """A value for each token, and zero at the ignored ones."""
        self._calls += 1
        key = (self._micro_batch, self._calls)
        if key not in self._held:
            names = [n for n in self._settings["outputs"] if n in _STATISTICS.keys() - self._moving]
            # The optimizer must see the same operations in every evaluation.
            with torch._C.DisableTorchFunction():
                self._held[key] = self._statistics(names, logits, targets)
            if "entropy" in names:
                paths = self._micro_batch.stop_gradients
                paths.mark_stopped(self._held[key]["entropy"], HELD_ENTROPY)
        losses = [
            cross_entropy(*piece, reduction="none") for piece in self._pieces(logits, targets)
        ]
        moving = self._statistics(self._moving, logits, targets)
        return {"log_probs": -torch.cat(losses), **moving, **self._held[key]}

    def _statistics(self, names: list[str], logits: Tensor, targets: Tensor) -> dict[str, Tensor]:
        if not names:
            return {}
        counted = targets != IGNORED_LABEL
        pieces = [
            [_STATISTICS[n](*piece) for n in names] for piece in self._pieces(logits, targets)
        ]
        columns = zip(names, zip(*pieces, strict=True), strict=True)
        return {name: torch.cat(column) * counted for name, column in columns}

    def _pieces(self, logits: Tensor, targets: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        rows, temperature = rows_in_a_piece(logits), self._settings["temperature"]
        for piece, wanted in zip(logits.split(rows), targets.split(rows), strict=True):
            yield widened(piece) if temperature == 1 else widened(piece) / temperature, wanted
