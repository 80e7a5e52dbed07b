import math
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import geoopt
import pytest
import torch
from processes import ROOT, run_python

from examples.benchmarks import cli
from examples.benchmarks.general.measure import measure_exact
from examples.benchmarks.general.suites import GENERAL, to_target
from examples.benchmarks.isolation import PeakMemory, run_forked
from examples.benchmarks.meter import Finished, Meter
from examples.benchmarks.methods import exact, finetune
from examples.benchmarks.methods.spsa import RiemannianSPSA
from examples.benchmarks.methods.torchzero_mezo import torchzero_mezo
from examples.benchmarks.problems import many_minima, smooth
from examples.benchmarks.problems.base import Task
from examples.benchmarks.problems.digits import plain_weights
from examples.benchmarks.report import columns
from examples.benchmarks.report.document import write_report
from examples.benchmarks.runner import run_studies, stored_outcomes
from examples.benchmarks.store import Run, Store
from examples.benchmarks.study import Outcome, Study, search_rate
from examples.benchmarks.suite import Options
from examples.benchmarks.training import measure_training

EXACT = smooth.SMOOTH
RATES = {"spsa": 0.01, "mezo": 0.01, "backprop": 0.1, "lbfgs_tuned": 1e-3}
FINETUNING = finetune.METHODS | {"mezo": torchzero_mezo}


def all_studies(quick=False):
    return [study for suite in GENERAL for study in suite.studies(Options(quick=quick))]


@pytest.mark.parametrize("name", EXACT)
def test_an_independent_solver_ends_at_the_stated_optimum(name):
    problem = EXACT[name](0)
    meter = Meter(30_000)
    point = exact.lbfgs(problem, meter, 0, None)
    assert abs(problem.gap(problem.loss(point))) < 1e-8


@pytest.mark.parametrize("name", EXACT | many_minima.MANY_MINIMA)
def test_problems_are_seeded_and_start_on_their_manifolds(name):
    build = (EXACT | many_minima.MANY_MINIMA)[name]
    problem, other = build(0), build(1)
    assert torch.equal(problem.start, build(0).start)
    assert problem.manifold.check_point_on_manifold(problem.start)
    assert problem.loss(problem.start) != problem.loss(other.start)


def test_nine_equiangular_lines_have_the_quoted_coherence():
    phases = torch.exp(2j * math.pi / 3 * torch.arange(3, dtype=torch.float64)).tolist()
    fiducials = torch.tensor([[0, 1, -phase] for phase in phases], dtype=torch.complex128)
    lines = torch.cat([fiducials.roll(shift, 1) for shift in range(3)]) / math.sqrt(2)
    problem = many_minima.line_packing(0, lines=9, dimension=3)
    assert problem.gap(problem.loss(lines)) == pytest.approx(0, abs=1e-12)


def test_dimensions():
    def dimension(problem):
        columns = problem.start.shape[-1]
        if isinstance(problem.manifold, geoopt.Stiefel):
            return problem.start.numel() - math.comb(columns + 1, 2)
        return problem.start.numel() // columns * (columns - 1)

    dimensions = [dimension(build(0)) for build in EXACT.values()]
    assert dimensions == [99, 24, 120, 305, 85, 256]
    assert sum(parameter.numel() for parameter in plain_weights(0).parameters) == 4602


@pytest.mark.parametrize("method", exact.METHODS)
def test_every_call_of_an_exact_loss_is_counted_and_on_the_manifold(method):
    problem, points = smooth.thomson_12(0), []

    def loss(point):
        points.append(point.detach().clone())
        return problem.loss(point)

    meter = Meter(61)
    with suppress(Finished):
        exact.METHODS[method](replace(problem, loss=loss), meter, 0, RATES.get(method))
    assert 40 < len(points) == meter.evaluations <= 61
    assert problem.manifold.check_point_on_manifold(torch.stack(points))
    assert meter.best == pytest.approx(min(map(problem.loss, points)).item())


@pytest.mark.parametrize("method", ["adaptive", "spsa", "mezo", "backprop"])
def test_finetuning_spends_its_budget_exactly_and_descends(method):
    point = geoopt.ManifoldParameter(torch.eye(4), manifold=geoopt.Stiefel())
    goal, batches = torch.matrix_exp(0.3 * (torch.ones(4, 4).triu() - torch.ones(4, 4).tril())), []

    def loss(batch=None):
        batches.extend([] if batch is None else [batch])
        return (point - goal).square().sum()

    closures = (partial(loss, batch) for batch in range(1000))
    problem = Task(torch.nn.ParameterList([point]), closures, lambda: (loss().item(), 0.0))
    run = Run("finetune", "toy", method, 400, rate=RATES.get(method))
    result = measure_training(lambda seed: problem, run, methods=FINETUNING)
    assert result["evaluations"] == len(batches) == 400
    assert result["loss"] < 0.05 * result["loss_before"]
    if method in ("spsa", "mezo"):
        assert batches == sorted(2 * list(range(200)))


def test_spsa_moves_down_the_gradient_on_average():
    gradient, steps = torch.tensor([1.0, -2.0, 0.0], dtype=torch.float64), 2000
    point = torch.nn.Parameter(torch.zeros_like(gradient))
    optimizer = RiemannianSPSA([point], lr=1 / steps, radius=1e-3, seed=0)
    for _ in range(steps):
        optimizer.step(lambda: gradient @ point)
    standard_error = ((gradient.square().sum() + gradient.square()) / steps).sqrt()
    assert ((point + gradient).abs() < 4 * standard_error).all()


def test_meter_stops_at_the_first_call_within_the_target():
    meter = Meter(10, target=1.0)
    meter.measure(torch.tensor, math.nan)
    meter.measure(torch.tensor, 2.0)
    with pytest.raises(Finished):
        meter.measure(torch.tensor, 1.0)
    assert (meter.evaluations, meter.reached) == (3, True)


def test_noise_reaches_the_method_but_not_the_verdict():
    meter = Meter(2000, noise=0.01)
    seen = torch.stack([meter.measure(torch.tensor, 5.0) for _ in range(2000)])
    assert seen.std().item() == pytest.approx(0.05, rel=4 / math.sqrt(2 * 2000))
    assert meter.best == 5

    # Noise over SciPy's tiny difference step leaves it near its start.
    result = measure_exact(smooth.rayleigh, Run("noisy", "rayleigh", "lbfgs", 2000), noise=0.01)
    assert result["gap"] > 0.3


def synthetic_run(run):
    """Fastest at the rate 1, and divergent from 2 up."""
    needed = 1000 / (run.rate * (2 - run.rate)) if run.rate < 2 else math.inf
    gap = math.exp(-run.budget / needed)
    return {"evaluations": min(needed, run.budget), "reached": needed <= run.budget, "gap": gap}


@pytest.mark.parametrize("first_rate", [2**-8, 2**-0.5, 1, 2**6])
def test_rate_search_extends_until_it_brackets_the_best(first_rate):
    first = Run("smooth", "toy", "spsa", 10_000, rate=first_rate)
    outcome = Study(first, 2, synthetic_run, refine=True, ratio=2).conduct(synthetic_run)
    assert outcome.bracketed
    assert [result["evaluations"] for result in outcome.results] == pytest.approx([1000, 1000])
    assert min(outcome.grid) < 0.9 < 1.1 < max(outcome.grid)


def test_rate_search_prunes_and_admits_when_it_has_no_bracket():
    budgets = []
    first = Run("smooth", "toy", "spsa", 10_000, rate=1)
    search_rate(first, lambda run: budgets.append(run.budget) or synthetic_run(run), refine=False)
    assert budgets == [10_000, 1000, 1000]
    assert not search_rate(first, lambda run: {"loss": 1 / run.rate}, refine=False)[1]


def test_the_rate_search_stops_where_smaller_rates_only_return_to_the_start():
    first = Run("suite", "problem", "method", 100, 0, 1.0)
    grid, bracketed = search_rate(first, lambda run: {"loss": 1 + run.rate**2}, False, ratio=10)
    assert min(grid) == pytest.approx(1e-3) and not bracketed


def counts(*evaluations, budget=100):
    return Outcome(
        [{"evaluations": min(n, budget), "reached": n <= budget, "gap": 0} for n in evaluations]
    )


def test_a_missed_target_counts_as_infinitely_many_evaluations():
    assert to_target(counts(10, 20, 999), {}) == "20 (10 to ∞)"
    assert to_target(counts(10, 999, 999), {}) == "∞ (10 to ∞)"


def test_table_arithmetic():
    def losses(*after):
        return Outcome([{"loss_before": 4.0, "loss": loss} for loss in after])

    assert columns.gain_kept(losses(3), losses(2, 0, 0)) == 0.5
    assert columns.gain_kept(losses(3, 0, 0), losses(2)) == 0.5
    assert columns.spread([3000, 1e-5, 0.25]) == "0.25 (1.0e-5 to 3,000)"


def test_report_of_the_whole_benchmark(tmp_path):
    costs = {"adaptive": 600, "spsa": 1000, "cma": 3000, "lbfgs": 300}

    def invented(run):
        cost = costs.get(run.method, 150)
        return (
            vars(run)
            | {"evaluations": cost, "seconds": cost, "cpu_seconds": 1}
            | {"reached": True, "gap": cost * 1e-6, "machine": "none"}
            | {"loss": 1, "loss_before": 2, "accuracy": 1, "accuracy_before": 0}
            | {"peak_mib": 2, "parameter_mib": 1}
        )

    outcomes = {}
    for study in all_studies():
        suite, problem, method = study.key
        outcomes.setdefault(suite, {}).setdefault(problem, {})[method] = study.conduct(invented)
    write_report(GENERAL, outcomes, tmp_path)
    page = (tmp_path / "results.md").read_text("utf-8")
    assert "| `rayleigh` | `cma` | 5 | 3,000 | 0.003 | 3,000 | 3,000 | 2 |" in page
    assert "| `10M_in_200_float32` | `adaptive 8` | 1 | 600,000 | 1,000 | 2 | 1 |" in page
    for above, below in pairwise(page.splitlines()):
        if above.startswith("|") and below.startswith("|"):
            assert above.count("|") == below.count("|")


@pytest.mark.skipif(sys.platform != "linux", reason="Memory is read from Linux's /proc.")
def test_peak_memory_sees_a_block_that_has_been_freed_and_no_earlier_one(tmp_path):
    def allocate():
        torch.ones(200 * 2**20, dtype=torch.uint8)
        memory = PeakMemory()
        torch.ones(100 * 2**20, dtype=torch.uint8)
        (tmp_path / "peak").write_text(str(memory.extra_mib()))

    assert run_forked([allocate]) == 0
    assert float((tmp_path / "peak").read_text()) == pytest.approx(100, abs=10)


def test_a_failed_study_keeps_its_finished_runs_and_spares_the_others(tmp_path):
    def measure(run):
        return {"gap": 1 / (1 - run.seed) if run.method == "fails" else 0.0}

    store = Store(tmp_path)
    studies = [Study(Run("smooth", "toy", method, 1), 2, measure) for method in ("fails", "works")]
    assert run_studies(studies, store, jobs=2) == 1
    row = stored_outcomes(studies, store)["smooth"]["toy"]
    assert [len(found.results) for found in row.values()] == [1, 2]
    assert store.load(studies[0].first)["gap"] == 1


def test_command_runs_resumes_and_repeats_one_method(tmp_path, capsys):
    common = ["--quick", "--seeds", "1", "--output", str(tmp_path), "--suites", "smooth", "scaling"]
    common += ["--problems", "thomson_12", "100k_in_1_bfloat16", "--methods", "adaptive", "lbfgs"]
    run_python("-m", "examples.benchmarks", *common, "--jobs", "2", cwd=ROOT)
    page = (tmp_path / "results.md").read_text("utf-8")

    def saved():
        return {path: path.read_text() for path in tmp_path.rglob("*.json")}

    first = saved()
    assert len(first) == 3
    (tmp_path / "results.md").unlink()
    assert cli.main([*common, "--report-only"]) == 0
    assert (tmp_path / "results.md").read_text("utf-8") == page
    assert cli.main(common) == 0
    assert saved() == first
    assert cli.main([*common, "--methods", "lbfgs", "--fresh"]) == 0
    assert [path.parent.name for path in first if saved()[path] != first[path]] == ["lbfgs"]

    with pytest.raises(SystemExit, match="Nothing to run"):
        cli.main(["--problems", "sst2", "--sst2", str(tmp_path), "--output", str(tmp_path)])
    assert "Skipping sst2" in capsys.readouterr().out


@pytest.mark.parametrize("quick", [False, True])
def test_no_method_has_the_machine_to_itself_unless_its_rivals_do(quick):
    studies = all_studies(quick)
    alone = {study.first.suite for study in studies if study.alone}
    shared = {study.first.suite for study in studies if not study.alone}
    assert "smooth" in alone
    assert not alone & shared
