"""The closure of one step of a Hugging Face `Trainer`."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_slba import LayerwiseSLBA
from torch_slba.integrations import _trl
from torch_slba.integrations._accumulation import StepLoss
from torch_slba.integrations._collectives import Collectives
from torch_slba.integrations._copies import copy_batch, copy_total
from torch_slba.integrations._micro_batch import MicroBatch
from torch_slba.integrations._packing import unpacked
from torch_slba.integrations._pairs import PairedTexts
from torch_slba.integrations._patching import shadowing
from torch_slba.integrations._plain_head import HELD_ENTROPY, PlainHead, fused_heads
from torch_slba.optimizers.base import LieBracketOptimizer


def take_step(
    trainer: Any,
    optimizer: LieBracketOptimizer,
    model: nn.Module,
    batches: list[dict[str, Any]],
    shares: list[float],
    num_items: Tensor | int | None,
) -> Tensor:
    """Step on the micro-batches, whose losses ``trainer.compute_loss`` gives."""
    with ExitStack() as stack, torch.no_grad():
        heads = []
        if isinstance(optimizer, LayerwiseSLBA):
            for module, settings in fused_heads(model):
                heads.append(PlainHead(module, settings, trainer._loss_reads_entropy))
        parts = [_Part(trainer, optimizer, model, batch, num_items, heads) for batch in batches]
        for head in heads:
            stack.enter_context(head.in_place())
        step_loss = StepLoss(optimizer, shares)
        return optimizer.step(lambda: step_loss.join([part.measure() for part in parts]))


class _Part:
    """A micro-batch. Only the side effects of its first evaluation last."""

    def __init__(
        self,
        trainer: Any,
        optimizer: LieBracketOptimizer,
        model: nn.Module,
        batch: dict[str, Any],
        num_items: Tensor | int | None,
        heads: list[PlainHead],
    ) -> None:
        self._trainer, self._model, self._num_items, self._heads = trainer, model, num_items, heads
        self._attributes: dict[str, Any] = {}
        self._totals: dict[str, Any] = {}
        self._pairs: PairedTexts | None = None
        self._collectives = Collectives(trainer.accelerator)
        if isinstance(optimizer, LayerwiseSLBA):
            batch, self._attributes = _trl.with_constants(trainer, unpacked(batch))
            self._pairs = PairedTexts(model) if _trl.scores_pairs(trainer) else None
        self.micro_batch = MicroBatch(optimizer, batch)

    def measure(self) -> Any:
        for head in self._heads:
            head.begin(self.micro_batch)
        with shadowing(self._trainer, **self._attributes):
            if self._pairs is None:
                return self._loss_with(self._model)
            return self._pairs.measure(self._loss_with)

    def _loss_with(self, model: Any) -> Any:
        micro_batch = self.micro_batch
        with self._keeping_effects(micro_batch.is_first), self._collectives.replayed(micro_batch):
            loss = micro_batch.measure(partial(self._compute_loss, model))[1]
        self._trainer._loss_reads_entropy |= HELD_ENTROPY in micro_batch.stops
        return loss

    def _compute_loss(self, model: Any) -> Any:
        batch = copy_batch(self.micro_batch.batch)
        with self._trainer.compute_loss_context_manager():
            return self._trainer.compute_loss(model, batch, num_items_in_batch=self._num_items)

    def _keeping_effects(self, is_first: bool) -> AbstractContextManager:
        """A later evaluation works on copies of the totals that the first one started from."""
        trainer = self._trainer
        if not is_first:
            return shadowing(trainer, probing=True, **copy_total(self._totals))
        names = [name for name in _trl.RUNNING_TOTALS if hasattr(trainer, name)]
        self._totals = {name: copy_total(getattr(trainer, name)) for name in names}
        return nullcontext()
