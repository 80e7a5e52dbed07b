"""Training with the Hugging Face `Trainer`."""

import itertools
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_slba import AdaptiveSLBA, LayerwiseSLBA
from torch_slba.evaluation.ranks import Ranks
from torch_slba.integrations._accumulation import shares_of
from torch_slba.integrations._packing import IGNORED_LABEL
from torch_slba.integrations._patching import shadowing
from torch_slba.integrations._shared import needing_extra, unwrap_optimizer
from torch_slba.integrations._terms import UnsplittableError
from torch_slba.integrations._trainer_step import take_step
from torch_slba.optimizers.base import LieBracketOptimizer
from torch_slba.rotations import load_rotations, save_rotations
from torch_slba.rotations.file_format import NAME as ROTATIONS_NAME
from torch_slba.rotations.files import add_saved_rotations
from torch_slba.rotations.model import rotated_layers
from torch_slba.rotations.pretrained import UnsavableError

with needing_extra("transformers"):
    from accelerate import Accelerator
    from transformers import PreTrainedModel, Trainer, TrainerCallback, TrainingArguments
    from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES
    from transformers.optimization import GreedyLR
    from transformers.trainer import OPTIMIZER_NAME
    from transformers.trainer_pt_utils import find_batch_size
    from transformers.trainer_utils import unwrap_peft_model

    from torch_slba.integrations._trained_tensors import load_trained, save_trained

__all__ = ["SLBATrainer"]

# Adam's own default. A class of arguments whose default rate is no larger was written for Adam.
_LARGEST_ADAM_RATE = 1e-3
_LOSS_OUTSIDE_COMPUTE_LOSS = (
    "SLBATrainer measures `compute_loss` several times a step, so `training_step` must call it "
    "once and add nothing to its result. Move the whole loss into `compute_loss`."
)


class SLBATrainer(Trainer):
    """A `transformers.Trainer` that trains from loss values alone. It takes the same arguments.

    It trains the parameters that require gradients, with `LayerwiseSLBA`, or with `AdaptiveSLBA`
    if the loss cannot be split by example. Choose the class or its settings with
    `optimizer_cls_and_kwargs=(LayerwiseSLBA, {"probes": 4})`, or pass a built one in `optimizers=`.
    `args.learning_rate` is used unless it is left at a default that suits
    Adam, such as transformers' or TRL's, which is hundreds of times too small here.
    """

    probing = False
    """True during the optimizer's extra runs of `compute_loss`. Skip side effects then."""

    _resumes_one_group = False
    _default_class: type[LieBracketOptimizer] = LayerwiseSLBA
    #: The optimizer, if the user did not choose it.
    _default_optimizer: torch.optim.Optimizer | None = None

    def __init__(self, *args: Any, optimizer_cls_and_kwargs: Any = None, **kwargs: Any) -> None:
        # `Seq2SeqTrainer` and other subclasses do not pass this argument on.
        super().__init__(*args, **kwargs)
        if optimizer_cls_and_kwargs is not None:
            if self.optimizer is not None:
                raise RuntimeError("Pass `optimizers` or `optimizer_cls_and_kwargs`, not both.")
            self.optimizer_cls_and_kwargs = optimizer_cls_and_kwargs
        if self.is_deepspeed_enabled or self.is_fsdp_enabled or self.args.n_gpu > 1:
            raise ValueError(
                "SLBATrainer needs one whole model in each process, so it cannot use DeepSpeed, "
                "FSDP or DataParallel. Launch with torchrun, or make only one GPU visible."
            )
        self._loss_reads_entropy: bool = getattr(self, "_entropy_bonus_enabled", False)
        self._waiting: list[dict[str, Any]] = []
        self.accelerator.prepare_model = partial(_prepare_without_ddp, self.accelerator)
        self.add_callback(_SkipStepWithoutClosure(self.accelerator))

    def create_optimizer(self, model: nn.Module | None = None) -> torch.optim.Optimizer:
        if self.optimizer is None:
            model = self.model if model is None else model
            assert model is not None
            optimizer_class, chosen = self.optimizer_cls_and_kwargs or (self._default_class, {})
            settings = {"params": self._parameter_groups(model), **self._chosen_rate(), **chosen}
            built = getattr(optimizer_class, "func", optimizer_class)
            if isinstance(built, type) and issubclass(built, LayerwiseSLBA):
                self.optimizer = optimizer_class(settings.pop("model", model), **settings)
            else:
                self.optimizer = optimizer_class(settings.pop("params"), **settings)
            self._default_optimizer = None if self.optimizer_cls_and_kwargs else self.optimizer
        unwrap_optimizer(self.optimizer, "SLBATrainer")
        return self.optimizer

    def _chosen_rate(self) -> dict[str, float]:
        rate = self.args.learning_rate
        defaults = (TrainingArguments.learning_rate, type(self.args).learning_rate)
        return {} if rate in defaults and rate <= _LARGEST_ADAM_RATE else {"lr": rate}

    def _parameter_groups(self, model: nn.Module) -> list[Any]:
        """As in `Trainer`, biases and the gains of norms do not decay."""
        trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
        if not self.args.weight_decay:
            return list(trainable.values())
        names = set(self.get_decay_parameter_names(model))
        decaying = [p for name, p in trainable.items() if name in names]
        others = [p for name, p in trainable.items() if name not in names]
        if decaying and others and self._resumes_one_group:
            warnings.warn(
                "The checkpoint's run had no weight decay, so it continues without. To use "
                "weight_decay, start a new run from the checkpoint's weights.",
                stacklevel=2,
            )
            return list(trainable.values())
        groups = ((decaying, self.args.weight_decay), (others, 0.0))
        return [{"params": params, "weight_decay": decay} for params, decay in groups if params]

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        # A callback or an interrupt may have ended the last accumulation early.
        self._waiting = []
        return super().get_batch_samples(*args, **kwargs)

    def training_step(
        self,
        model: nn.Module,
        inputs: dict[str, Any],
        num_items_in_batch: Tensor | int | None = None,
    ) -> Tensor:
        """Keep the micro-batch; at the last of an accumulation, step on them all.

        The base class's method runs as usual, since it may make rollouts or count its calls. Its
        `compute_loss` only hands over the batch, and its `backward` takes the step.
        """
        kept: list[dict[str, Any]] = []
        losses: list[Tensor] = []
        compute_loss = self.compute_loss

        def keep(model: nn.Module, batch: dict[str, Any], *_: Any, **__: Any) -> Tensor:
            kept.append(batch)
            return torch.zeros((), device=self.args.device, requires_grad=True).clone()

        def step(placeholder: Tensor, **_: Any) -> None:
            if len(kept) != 1 or losses or placeholder.any():
                raise ValueError(_LOSS_OUTSIDE_COMPUTE_LOSS)
            with shadowing(self, compute_loss=compute_loss):
                losses.append(self._accumulate(model, kept[0], num_items_in_batch))
            # The base class returns this tensor to its subclasses.
            placeholder.data.copy_(losses[0])

        with shadowing(self, compute_loss=keep), shadowing(self.accelerator, backward=step):
            returned = super().training_step(model, inputs, num_items_in_batch)
            if not losses:
                step(returned)
        return losses[0]

    def _accumulate(
        self, model: nn.Module, batch: dict[str, Any], num_items: Tensor | int | None
    ) -> Tensor:
        self._waiting.append(batch)
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        batches, self._waiting = self._waiting, []
        model = self.accelerator.unwrap_model(model.train())
        shares, num_items = self._weigh(batches, num_items)
        optimizer = unwrap_optimizer(self.optimizer, "SLBATrainer")
        may_change = optimizer is self._default_optimizer and isinstance(optimizer, LayerwiseSLBA)
        try:
            loss = take_step(self, optimizer, model, batches, shares, num_items)
        except UnsplittableError as error:
            if not may_change:
                raise
            optimizer = self._change_to_adaptive(error.cause)
            loss = take_step(self, optimizer, model, batches, shares, num_items)
        return loss.float().to(self.args.device)

    def _change_to_adaptive(self, cause: str) -> LieBracketOptimizer:
        """The failed step has changed nothing, and the new schedule is taken to the same point."""
        warnings.warn(
            f"SLBATrainer uses AdaptiveSLBA, since the loss cannot be split by example: {cause}. "
            "A loss for each example would train a network far faster. To choose AdaptiveSLBA "
            "without this message, pass `optimizer_cls_and_kwargs=(AdaptiveSLBA, {})`.",
            stacklevel=2,
        )
        self._default_class, self.optimizer, self.lr_scheduler = AdaptiveSLBA, None, None
        self.optimizer = self.accelerator.prepare(self.create_optimizer())
        schedule = self.create_scheduler(self.state.max_steps)
        if not isinstance(schedule, ReduceLROnPlateau | GreedyLR):
            # Torch warns of a schedule that steps before its optimizer.
            with warnings.catch_warnings(action="ignore"):
                for _ in range(self.state.global_step):
                    schedule.step()
        self.callback_handler.optimizer = self.optimizer
        self.callback_handler.lr_scheduler = schedule
        return unwrap_optimizer(self.optimizer, "SLBATrainer")

    def _weigh(
        self, batches: list[dict[str, Any]], num_items: Tensor | int | None
    ) -> tuple[list[float], Tensor | int | None]:
        """The factor of each micro-batch's loss, and the count to pass to `compute_loss`."""
        # Older releases of transformers lack this attribute.
        if (declared := getattr(self, "loss_is_scaled_for_ga", None)) is not None:
            is_scaled = declared
        elif type(self).compute_loss is Trainer.compute_loss and self.compute_loss_func is None:
            # Many models accept the count and ignore it. Without it, they all return a mean.
            is_scaled, num_items = False, None
        else:
            uses_count = self.model_accepts_loss_kwargs and num_items is not None
            is_scaled = uses_count or self.compute_loss_func is not None
        if is_scaled:
            return [1.0] * len(batches), num_items
        counts = [self._count_targets(batch) for batch in batches]
        is_shared = unwrap_optimizer(self.optimizer, "SLBATrainer").distributed != "off"
        across_ranks = is_shared and bool(self.args.average_tokens_across_devices)
        return shares_of(counts, self.args.device, across_ranks), num_items

    def _count_targets(self, batch: dict[str, Any]) -> int:
        labels = batch.get("shift_labels", batch.get("labels"))
        if not isinstance(labels, Tensor):
            return find_batch_size(batch) or 1
        if "shift_labels" not in batch and self._predicts_next_token():
            labels = labels[..., 1:]
        return int((labels != IGNORED_LABEL).sum())

    def _predicts_next_token(self) -> bool:
        # Trainer goes by "ForCausalLM" in the class's name, and so misses GPT2LMHeadModel.
        model: Any = unwrap_peft_model(self.accelerator.unwrap_model(self.model))
        if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
            # Its labels are aligned already, though older Trainers say otherwise.
            return False
        name = type(model).__name__
        return self._loss_shifts_labels or (
            name.endswith("LMHeadModel") and name in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()
        )

    def _clip_grad_norm(self, model: nn.Module) -> None:
        """There are no gradients to clip."""

    def _get_grad_norm(self, model: nn.Module, grad_norm: Any = None) -> None:
        """There is no gradient norm to log."""

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.probing:
            return
        if "loss" in logs and self.is_in_train:
            figures = unwrap_optimizer(self.optimizer, "SLBATrainer").report().scalars()
            logs = logs | {tag: value for tag, value in figures.items() if tag not in logs}
        super().log(logs, start_time)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save as `Trainer` does, and any rotations also by themselves."""
        assert self.model is not None
        folder = Path(output_dir or self.args.output_dir or "")
        is_checkpoint = _internal_call and output_dir is not None
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        is_rotated = self.args.should_save and bool(rotated_layers(model))
        try:
            if is_rotated and unwrap_peft_model(model) is not model:
                raise UnsavableError("it has a PEFT adapter too, and PEFT saves only that")
            super().save_model(output_dir, _internal_call)
            if is_rotated and not isinstance(model, PreTrainedModel):
                save_rotations(model, folder / ROTATIONS_NAME)
        except UnsavableError:
            # Nothing is lost, and a run can resume without a model that `from_pretrained` opens.
            save_rotations(model, folder / ROTATIONS_NAME)
            if not is_checkpoint:
                raise
        if is_checkpoint and self.args.should_save:
            save_trained(self.model, folder)

    def _load_from_checkpoint(
        self, resume_from_checkpoint: str, model: nn.Module | None = None
    ) -> None:
        checkpoint = Path(resume_from_checkpoint)
        if not (checkpoint / ROTATIONS_NAME).is_file() or any(checkpoint.glob("*model*")):
            super()._load_from_checkpoint(resume_from_checkpoint, model)
        self._load_the_rest(checkpoint)
        if (path := checkpoint / OPTIMIZER_NAME).is_file():
            saved = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
            first, *others = saved["param_groups"]
            self._resumes_one_group = not others
            name = first.get("run", {}).get("settings", {}).get("optimizer")
            self._default_class = AdaptiveSLBA if name == "AdaptiveSLBA" else LayerwiseSLBA

    def _load_best_model(self) -> None:
        super()._load_best_model()
        self._load_the_rest(Path(self.state.best_model_checkpoint or ""))

    def _load_the_rest(self, checkpoint: Path) -> None:
        assert self.model is not None
        if (path := checkpoint / ROTATIONS_NAME).is_file():
            if self.optimizer is None:
                add_saved_rotations(self.model, path)
            load_rotations(self.model, path)
        load_trained(self.model, checkpoint)


def _prepare_without_ddp(
    accelerator: Accelerator,
    model: nn.Module,
    device_placement: bool | None = None,
    evaluation_mode: bool = False,
) -> nn.Module:
    """DDP would keep room for every gradient. All that is needed of it is the equal start."""
    model = Accelerator.prepare_model(accelerator, model, device_placement, evaluation_mode=True)
    if not evaluation_mode:
        ranks = Ranks.find("data", accelerator.device)
        tensors = itertools.chain(model.parameters(), model.buffers())
        ranks.agree(0, [tensor.data for tensor in tensors if not tensor.is_meta])
    return model


class _SkipStepWithoutClosure(TrainerCallback):
    """After `training_step`, Trainer calls `optimizer.step()` bare. This makes that call idle.

    Accelerate's wrapper passes a step on only while `sync_gradients` is set.
    """

    def __init__(self, accelerator: Accelerator) -> None:
        self._accelerator = accelerator

    def on_pre_optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        self._accelerator.sync_gradients = False

    def on_optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        self._accelerator.sync_gradients = True
