"""Training with skorch."""

import re
from typing import Any

import torch
from torch import nn

from torch_slba import LayerwiseSLBA
from torch_slba.integrations._accumulation import StepLoss
from torch_slba.integrations._copies import copy_batch
from torch_slba.integrations._micro_batch import MicroBatch
from torch_slba.integrations._patching import shadowing
from torch_slba.integrations._shared import needing_extra, unwrap_optimizer

with needing_extra("skorch"):
    from skorch import NeuralNet
    from skorch.dataset import unpack_data

__all__ = ["SLBANet"]


class SLBANet(NeuralNet):
    """A skorch net that trains from loss values alone, by default with `LayerwiseSLBA`.

    To convert another net: `class Classifier(SLBANet, NeuralNetClassifier)`. It takes that class's
    arguments. With `lr=None`, the optimizer uses its own default rate.
    """

    def __init__(
        self,
        module: Any,
        *args: Any,
        optimizer: Any = LayerwiseSLBA,
        lr: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(module, *args, optimizer=optimizer, lr=lr, **kwargs)

    def get_params_for_optimizer(self, prefix: str, named_parameters: Any) -> tuple[tuple, dict]:
        args, kwargs = super().get_params_for_optimizer(prefix, named_parameters)
        if kwargs["lr"] is None:
            del kwargs["lr"]
        chosen = getattr(self, prefix)
        built = getattr(chosen, "func", chosen)
        if isinstance(built, type) and issubclass(built, LayerwiseSLBA):
            modules = [getattr(self, f"{name}_") for name in self._modules]
            args = (modules[0] if len(modules) == 1 else nn.ModuleList(modules), *args)
        return args, kwargs

    def set_params(self, **kwargs: Any) -> "SLBANet":
        """skorch writes a fitted net's optimizer settings into the groups, where few are read.

        So any other, such as `probes`, builds the optimizer anew. The weights stay.
        """
        if not self.initialized_:
            return super().set_params(**kwargs)
        old = self.optimizer_
        of_groups = {f"optimizer__{name}" for name in old.defaults}
        own = {k: v for k, v in kwargs.items() if re.fullmatch(r"optimizer(__(?!.*__).+)?", k)}
        if kwargs.get("lr", 0) is None:
            own["lr"] = None
        if of_optimizer := own.keys() - of_groups:
            with shadowing(self, **own):
                self._initialize_optimizer()
            if not own.keys() & {"lr", "optimizer", "optimizer__param_groups"}:
                _carry_over(old, self.optimizer_, continues=of_optimizer == {"optimizer__probes"})
        # skorch would forget these in the next `fit` or `clone`.
        for name, value in own.items():
            setattr(self, name, value)
        return super().set_params(**{k: v for k, v in kwargs.items() if k not in of_optimizer})

    def train_step(self, batch: Any, **fit_params: Any) -> dict[str, Any]:
        """One step. Callbacks get the loss and the predictions at the parameters before it."""
        if type(self).train_step_single is not NeuralNet.train_step_single or self._optimizers[1:]:
            raise TypeError(
                "SLBANet takes its loss from `infer` and `get_loss`, and steps one optimizer. Move "
                "the changes of `train_step_single` into those, and use `optimizer__param_groups`."
            )
        optimizer = unwrap_optimizer(self.optimizer_, "SLBANet")
        micro_batch, step_loss = MicroBatch(optimizer, batch), StepLoss(optimizer, [1.0])
        first: dict[str, Any] = {}

        def compute() -> dict[str, Any]:
            inputs, targets = unpack_data(copy_batch(batch))
            predictions = self.infer(inputs, **fit_params)
            loss = self.get_loss(predictions, targets, X=inputs, training=True)
            return {"loss": loss, "y_pred": predictions}

        def closure() -> torch.Tensor:
            output, loss = micro_batch.measure(compute)
            first.setdefault("y_pred", output["y_pred"])
            return step_loss.join([loss])

        self._set_training(True)
        return {"loss": optimizer.step(closure), **first}


def _carry_over(old: Any, new: Any, continues: bool) -> None:
    """The groups' settings, such as a scheduled rate, and the run itself if it ``continues``."""
    for group, earlier in zip(new.param_groups, old.param_groups, strict=True):
        group.update({name: earlier[name] for name in old.defaults})
    if continues:
        state = old.state_dict()
        state["param_groups"][0]["run"]["settings"] = new._settings()
        new.load_state_dict(state)
