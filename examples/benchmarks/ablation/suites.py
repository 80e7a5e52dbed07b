"""The suites that switch off one rule at a time, on the problems that it was made for."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np

from torch_slba.layerwise import guided_step, tiny_start
from torch_slba.layerwise.estimators.dither import coupling, episodes, radii, scales, statistics
from torch_slba.layerwise.layout import sharing
from torch_slba.layerwise.length import check, evidence, gain, progress, rate
from torch_slba.layerwise.length.parabolas import Parabolas
from torch_slba.layerwise.moves import metric
from torch_slba.layerwise.numerics import outliers

from ..methods.finetune import METHODS
from ..report.columns import measured, multiple
from ..store import Result, Run
from ..study import Study
from ..suite import Options, Suite
from ..training import Build, measure_training, prepare_task
from . import guided_problems, plain_problems
from .problem import Problem

BASELINE = "layerwise"
#: An object, and the name and value of its attribute that switch a rule off.
Switch = tuple[Any, str, Any]
#: For each rule, its switch and its problems.
Rules = dict[str, tuple[Switch, str]]


def changed(module: ModuleType, **constants: float) -> Switch:
    return module, "RULE", module.RULE._replace(**constants)


PLAIN_RULES: Rules = {
    "length_check": (changed(check, threshold=math.inf), "tree short_copy"),
    "checked_ceiling": ((check.LengthCheck, "factor_on", lambda own, _: own.factor), "short_copy"),
    "balance": (changed(scales, largest_boost=1), "short_copy"),
    "rows_apart": ((sharing, "due_sites", lambda *_: []), "tree short_copy"),
    "outlier_bounds": (changed(outliers, largest_ratio=1e20), "outliers"),
    "setback_damping": (changed(progress, least_damping=1), "many_classes"),
    "decay_with_steps": (changed(gain, full_steps=math.inf), "short_copy many_classes"),
    "small_batch": (changed(gain, full_slopes=1), "batch_of_1"),
    "gain_bound": (changed(gain, least_effect=1e-3), "short_copy"),
    "mean_share": (changed(statistics, largest_mean_share=0), "shared_offset"),
    "wide_dither": ((radii, "measure", lambda *_: ({}, [])), "sign"),
    "episodes": (changed(episodes, least_ticks=math.inf), "pendulum"),
    "batch_terms": ((coupling, "spills", lambda *_: 0.0), "diversity"),
    "tiny_start": (changed(tiny_start, tiny=0), "tiny_weights"),
    "example_weights": (
        (statistics, "example_weights", lambda s: np.ones(s.shape[1])),
        "short_copy",
    ),
}
GUIDED_RULES: Rules = {
    "batch_metric": (
        (metric, "GUIDED", metric.GUIDED._replace(batch_weight=0)),
        "classifier",
    ),
    "first_trials": (changed(rate, first_trials=1), "tagger"),
    "ramp": (changed(rate, ramp_trials=1), "language"),
    "doubling": (changed(rate, small_shift=0), "language"),
    "far_trials": (changed(rate, farthest_trial=math.inf), "lora"),
    "slope_error": ((Parabolas, "slope_error", 0.0), "batch_of_4"),
    "first_trust": (changed(rate, trusted_trials=0), "classifier"),
    "sign": ((rate.Rate, "trust", lambda _, bounds: bounds[1]), "fitted_tagger"),
    "largest_shift": (changed(rate, largest_shift=1e3), "untrained"),
    "least_trial": (changed(rate, least_trial=1e-12, roundings=0), "misled"),
    "head_gain": ((rate.Rate, "at_gain", lambda own, _: own), "untrained"),
    "spike_damping": (changed(rate, largest_error=math.inf), "spikes"),
    "head_rate": ((guided_step, "_free_head", lambda *_: None), "rotated"),
    "least_trust": (changed(evidence, few_rows=1), "batch_of_4"),
    "most_trust": (changed(evidence, rows_of_full_step=1e-9), "fitted"),
    "single_row": ((evidence.Evidence, "holds_out", True), "batch_of_1"),
    "support": ((evidence.Evidence, "support", 1.0), "fitted_markov fitted"),
    "held_back": (changed(rate, largest_excess=math.inf), "post_norm untrained"),
    "in_sample": (changed(evidence, patience=math.inf), "repeated"),
}


def measure(build: Build, decays: bool, method: str, switch: Switch | None, run: Run) -> Result:
    with nullcontext() if switch is None else mock.patch.object(*switch):
        methods = {run.method: METHODS[method]}
        return measure_training(build, run, unit="steps", methods=methods, decays=decays)


def studies(
    suite: str, method: str, problems: dict[str, Problem], rules: Rules, options: Options
) -> Iterator[Study]:
    for name, (build, steps, files, decays) in problems.items():
        paths = tuple(options.data / file for file in files)
        build = partial(build, files=paths) if paths else build
        switches = {
            f"{BASELINE}_no_{r}": off for r, (off, own) in rules.items() if name in own.split()
        }
        for label, switch in ({BASELINE: None} | switches).items():
            yield Study(
                Run(suite, name, label, options.steps or steps),
                options.seeds or 3,
                partial(measure, build, decays, method, switch),
                prepare=partial(prepare_task, build),
                needs=paths,
            )


NOTE = "Each method but the first lacks the rule that it names."
COLUMNS = {"Loss": measured("loss"), "Against all rules": multiple("loss", BASELINE)}
_plain = partial(studies, "pacing", "unguided", plain_problems.PROBLEMS, PLAIN_RULES)
_guided = partial(studies, "guided_rules", "layerwise", guided_problems.PROBLEMS, GUIDED_RULES)
ABLATIONS = (
    Suite("pacing", "The plain dither with each rule switched off", _plain, NOTE, COLUMNS),
    Suite("guided_rules", "The guided step with each rule switched off", _guided, NOTE, COLUMNS),
)
