"""What all the optimizers share: parameter groups, counters, the seed, and saving."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, ClassVar, Generic

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_slba.chart.layout import Layout
from torch_slba.evaluation.interrupts import restoring_modes
from torch_slba.evaluation.losses import Closure, require_closure
from torch_slba.evaluation.ranks import Ranks
from torch_slba.optimizers import checkpoint, parameters, settings
from torch_slba.optimizers.health import Health, RunT
from torch_slba.report import Report


class LieBracketOptimizer(torch.optim.Optimizer, Generic[RunT]):
    """A subclass takes the step, reports on it, and says what to save of it."""

    #: What a saved state calls this optimizer and its subclasses, and that state's format.
    _SAVED_AS: ClassVar[str]
    _FORMAT_VERSION: ClassVar[int] = 1
    #: Attributes that hold for all groups, and that a loaded state must share.
    _SHARED_SETTINGS: ClassVar[tuple[str, ...]]
    #: Further attributes that pickle and deepcopy keep.
    _PICKLED: ClassVar[tuple[str, ...]]
    #: A rate up to this was probably meant for Adam, and gets a warning.
    _LEAST_USUAL_LR: ClassVar[float] = 0.0
    _HEALTH: ClassVar[type[Health]] = Health

    chains: int | None = None
    _run: RunT
    #: How many groups the ranks have agreed on.
    _agreed: int

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        start: Callable[[int], RunT],
        seed: int | None,
        distributed: str,
    ) -> None:
        """``start`` gives the record of a new run from its seed."""
        self.distributed = distributed
        if seed is not None:
            seed = settings.require_count("seed", seed, 0) % 2**63
        self._forget_caches()
        defaults = defaults | {
            k: v for k, v in settings.COMMON_DEFAULTS.items() if k not in defaults
        }
        self._check_group(defaults)
        super().__init__(params, defaults)
        parameters.require_trainable(self.param_groups)
        checkpoint.reserve_record(self.param_groups)
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        self._run = start(seed)
        self._forget_last_step()

    @property
    def evaluations(self) -> int:
        """Calls of the closure so far, in this process."""
        return self._run.evaluations

    @property
    def steps(self) -> int:
        """Steps so far, skipped ones included."""
        return self._run.steps

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
            self._review_keys(param_group)
            parameters.require_whole(param_group["params"])
            with torch.no_grad():
                self._check_start(self._layout_of([len(self.param_groups) - 1]))
        except BaseException:
            self.param_groups.pop()
            raise
        for parameter in param_group["params"]:
            self._describe(parameter)

    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the loss at the parameters as they were before it.

        ``closure`` returns the loss at the current parameters, and does not call backward. If the
        step raises, the parameters and the optimizer are as they were.
        """
        closure = require_closure(closure)
        self._review_groups()
        with restoring_modes(next(p.device for g in self.param_groups for p in g["params"])):
            return self._step(closure)

    def report(self) -> Report:
        """The figures of the last step, as TensorBoardMonitor logs them."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, of plain values and tensors."""

        def pack(_: torch.optim.Optimizer, state_dict: dict[str, Any]) -> None:
            checkpoint.pack(
                state_dict,
                self.param_groups,
                self._FORMAT_VERSION,
                self._settings(),
                self._record(),
            )

        # As the first hook, so that the user's hooks see the whole state.
        with self.register_state_dict_post_hook(pack, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue a saved run. A state that does not fit is refused, with nothing changed."""
        unpacked: list[Any] = []

        def unpack(_: torch.optim.Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            with checkpoint.refusing_partial(self._SAVED_AS):
                record, groups, entries = checkpoint.unpack(
                    saved, self.param_groups, self._FORMAT_VERSION, self._settings()
                )
                unpacked.extend(self._read_saved(record, entries))
            for group in groups:
                self._check_group(group)
            # Torch would cast the state's tensors to the parameters' dtype.
            return {"state": {}, "param_groups": groups}

        def adopt(_: torch.optim.Optimizer) -> None:
            self._run, entries = unpacked
            self._forget_last_step()
            self.state.update(entries)
            for parameter in self._all_parameters():
                self._describe(parameter)

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = (*self._SHARED_SETTINGS, *self._PICKLED, "distributed", "_run")
        return super().__getstate__() | {name: getattr(self, name) for name in own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget_caches()

    def _step(self, closure: Closure) -> Tensor:
        raise NotImplementedError

    def _record(self) -> dict[str, Any]:
        """The run, as plain values."""
        raise NotImplementedError

    def _read_saved(
        self, record: dict[str, Any], entries: checkpoint.Entries
    ) -> tuple[RunT, checkpoint.Entries]:
        """The run and the parameters' state, from their saved form. It changes nothing."""
        raise NotImplementedError

    def _forget_last_step(self) -> None:
        raise NotImplementedError

    def _check_group(self, group: dict[str, Any]) -> None:
        settings.read_lr(group)
        settings.read_kappa(group)
        settings.read_weight_decay(group)
        settings.read_maximize(group)
        self._require_shared(group)

    def _require_shared(self, group: dict[str, Any]) -> None:
        for name in self._SHARED_SETTINGS:
            if group.get(name, getattr(self, name)) != getattr(self, name):
                raise ValueError(f"{name} holds for all groups. Pass it to the optimizer itself.")

    @torch.compiler.disable
    def _review_groups(self) -> None:
        """Warn of settings that were brought from another optimizer."""
        groups = self.param_groups
        for group in groups:
            self._require_shared(group)
            self._review_keys(group)
        # Most schedulers note the rate that their warm-up rises to.
        peaks = [float(g[key]) for g in groups for key in ("initial_lr", "max_lr") if key in g]
        lr = max([*peaks, *map(settings.read_lr, groups)])
        is_fixed = not peaks and lr == settings.read_lr(self.defaults)
        self._health.review_lr(lr, is_fixed, self._LEAST_USUAL_LR, self.steps)

    def _review_keys(self, group: dict[str, Any]) -> None:
        for key in settings.unread_keys(group, {*self.defaults, *self._SHARED_SETTINGS}):
            known = ", ".join(sorted(self.defaults.keys() - {"momentum", "differentiable"}))
            self._health.warn_once(
                f"{type(self).__name__} ignores the key {key!r} of a parameter group. Remove it, "
                f"unless your own code reads it. A group may set: {known}."
            )

    def _check_start(self, layout: Layout) -> None:
        layout.check_on_manifold(layout.parameters)

    def _join_ranks(self, device: torch.device) -> Ranks:
        """The process group, if any, with the seed and the tensors of rank 0 on every rank."""
        ranks = Ranks.find(self.distributed, device)
        if ranks.count > 1 and self._agreed != len(self.param_groups):
            seed = ranks.agree(self._run.seed, filter(parameters.is_whole, self._shared_tensors()))
            self._run, self._agreed = replace(self._run, seed=seed), len(self.param_groups)
        return ranks

    def _shared_tensors(self) -> list[Tensor]:
        return self._all_parameters()

    def _layout_of(self, chosen: Iterable[int]) -> Layout:
        return parameters.layout_of(self.param_groups, set(chosen), self.chains)

    def _read_schedule(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        groups = self.param_groups
        return tuple(map(settings.read_lr, groups)), tuple(map(settings.read_kappa, groups))

    def _describe(self, parameter: Tensor) -> None:
        self.state[parameter]["shape"] = tuple(parameter.shape)

    def _all_parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _settings(self) -> dict[str, Any]:
        shared = {name: getattr(self, name) for name in self._SHARED_SETTINGS}
        return {"optimizer": self._SAVED_AS, **shared}

    def _forget_caches(self) -> None:
        self._health, self._agreed = self._HEALTH(), 0
