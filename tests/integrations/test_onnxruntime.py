"""OnnxModel, on tiny graphs in the real runtime."""

import copy
import errno
from collections import Counter
from functools import cache

import geoopt
import numpy as np
import onnx
import onnx_ir
import onnxruntime
import pytest
import torch
from integrations import onnx_cases as cases
from integrations.onnx_cases import CLASSES, WIDTH, images, served, texts
from torch import nn
from torch.nn import functional as F

from torch_slba import LayerwiseSLBA
from torch_slba.integrations.onnxruntime import OnnxModel
from torch_slba.layerwise import optimizer as optimizer_module

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NETWORKS = {
    "encoder": (cases.Encoder, texts),
    "tagger": (lambda: cases.Encoder(CLASSES), texts),
    "language": (lambda: cases.Encoder(200), texts),
    "images": (cases.Convolutional, images),
}
WRITERS = [f"blocks.{block}.{name}" for block in (0, 1) for name in ("proj", "down")]


def twin_of(network):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return NETWORKS[network][0]()


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("onnx")

    @cache
    def make(network, form="float"):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            inputs, _ = NETWORKS[network][1](64)
        if form == "float":
            return cases.export(twin_of(network), inputs, folder / f"{network}.onnx")
        return cases.converted(make(network), form, inputs)

    return make


class Run:
    def __init__(self, body, network, **settings):
        torch.manual_seed(1)
        self.body, self.data = body, NETWORKS[network][1]
        self.head = nn.Linear(WIDTH, CLASSES) if network == "encoder" else nn.Identity()
        self.optimizer = LayerwiseSLBA(nn.ModuleList([body, self.head]), seed=0, **settings)
        self.held_out = self.data(64)

    def losses(self, inputs, labels):
        logits = self.head(self.body(**inputs))
        return nn.CrossEntropyLoss(reduction="none")(logits.movedim(-1, 1), labels)

    def train(self, steps):
        """The held-out loss, as a share of that before."""
        before = self.losses(*self.held_out).mean().item()
        for batch in [self.data() for _ in range(steps)]:
            self.optimizer.step(lambda batch=batch: self.losses(*batch))
        return self.losses(*self.held_out).mean().item() / before


def layout(path):
    graph = onnx.load(path).graph
    tensors = {each.name: (each.data_type, *each.dims) for each in graph.initializer}
    return Counter(node.op_type for node in graph.node), tensors, graph.input, graph.output


@pytest.mark.parametrize(
    ("network", "form", "method", "share"),
    [
        ("encoder", "dynamic", "weights", 0.3),
        ("encoder", "dynamic", "rotations", 0.3),
        ("encoder", "fused", "weights", 0.3),
        ("encoder", "external", "weights", 0.3),
        ("tagger", "static", "weights", 0.7),
        ("language", "nbits", "rotations", 0.9),
        ("images", "unsigned", "weights", 0.3),
        ("images", "static", "weights", 0.9),
        ("images", "float", "rotations", 0.95),
    ],
)
def test_a_file_learns_and_is_saved_as_it_ran(file, tmp_path, network, form, method, share):
    source, saved = file(network, form), tmp_path / "tuned.onnx"
    run = Run(OnnxModel(source, method=method), network)
    inputs = run.held_out[0]
    assert run.train(10) < share
    assert ("Guided:" in run.optimizer.summary()) == (network != "images")
    run.body.save(saved)
    torch.testing.assert_close(served(saved, inputs), run.body(**inputs))
    assert (served(saved, inputs) - served(source, inputs)).std() > 0.02
    if method == "weights":
        assert layout(saved) == layout(source)
        assert saved.stat().st_size == pytest.approx(source.stat().st_size, rel=0.05)
        return
    before, after = (onnx.load(path).graph.initializer for path in (source, saved))
    assert all(each in after for each in before)
    for blocks in run.body.parameters():
        assert isinstance(blocks, geoopt.ManifoldParameter)
        assert (blocks.mT @ blocks - torch.eye(blocks.shape[-1])).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("network", "form", "least"),
    [("language", "float", 0.9), ("tagger", "dynamic", 0.85), ("images", "float", 0.5)],
)
def test_the_factors_point_along_the_float_twins_gradient(file, monkeypatch, network, form, least):
    """The guide takes the last norm for a scaling, and the plain dither has its noise."""
    name = "second" if network == "images" else WRITERS[-1]
    run, twin = Run(OnnxModel(file(network, form), [name]), network), Run(twin_of(network), network)
    factors = []
    monkeypatch.setattr(
        optimizer_module,
        "write",
        lambda updates, draws, write=optimizer_module.write: (
            factors.extend(update.move.factors for update in updates) or write([], draws)
        ),
    )
    batches = [run.data() for _ in range(4)]
    for batch in batches:
        run.optimizer.step(lambda batch=batch: run.losses(*batch))
    for batch in batches[-len(factors) :]:
        twin.losses(*batch).mean().backward()
    found = sum(torch.einsum("ngo,ngi->goi", *each) for each in factors)[..., :-1]
    exact = twin.body.get_submodule(name).weight.grad
    assert F.cosine_similarity(found.flatten(), exact.flatten(), 0) > least


def test_a_float_file_takes_the_steps_of_its_twin_in_torch(file):
    twin = twin_of("tagger").requires_grad_(False)
    for name in WRITERS:
        twin.get_submodule(name).requires_grad_()
    outputs = []
    for body in (twin, OnnxModel(file("tagger"))):
        run = Run(body, "tagger")
        assert run.train(4) < 0.9
        outputs.append(body(**run.held_out[0]))
    torch.testing.assert_close(*outputs, atol=0.01, rtol=0)


@pytest.mark.parametrize("form", ["float", "dynamic", "unsigned", "static", "nbits"])
def test_each_format_shows_the_writers_and_their_matrices(file, form):
    body, twin = OnnxModel(file("encoder", form), method="rotations"), twin_of("encoder")
    assert [name for name, _ in body.named_parameters()] == [f"{n}.rotation" for n in WRITERS]
    for name in WRITERS:
        exact = twin.get_submodule(name).weight
        error = (body.get_submodule(name).matrix() - exact).norm() / exact.norm()
        assert error <= {"float": 0, "nbits": 0.08}.get(form, 0.01)


def test_four_bits_get_rotations_and_say_so(file):
    with pytest.warns(UserWarning, match="rotations"):
        body = OnnxModel(file("encoder", "nbits"), ["proj"])
    assert all(name.endswith("rotation") for name in body.state_dict())


def test_a_weight_that_outgrows_its_scale_is_not_clipped(file, tmp_path):
    body = OnnxModel(file("tagger", "dynamic"), ["head"])
    inputs, _ = texts()
    before = body(**inputs)
    for parameter in body.parameters():
        parameter.data *= 10
    assert (body(**inputs) - 10 * before).norm() < 0.03 * (10 * before).norm()
    body.save(tmp_path / "tuned.onnx")
    weights = onnx.load(tmp_path / "tuned.onnx").graph.initializer
    largest = [np.abs(onnx.numpy_helper.to_array(w)).max() for w in weights if w.data_type == 3]
    assert max(largest) == 64


@pytest.mark.parametrize("form", ["float", "static"])
def test_a_head_may_pool_texts_that_the_graph_flattens_and_arrays_serve_as_inputs(file, form):
    run = Run(OnnxModel(file("encoder", form)), "encoder", guided=True)

    def losses(inputs, labels):
        states = run.body(**{name: each.int().numpy() for name, each in inputs.items()})
        return F.cross_entropy(run.head(states.mean(1)), labels.amax(1) // 3, reduction="none")

    run.losses = losses
    assert run.train(8) < 0.8


def test_a_run_resumes_from_its_state_dicts(file):
    first = Run(OnnxModel(file("tagger", "dynamic")), "tagger")
    second = Run(copy.deepcopy(first.body), "tagger")
    first.train(3)
    second.body.load_state_dict(first.body.state_dict())
    second.optimizer.load_state_dict(first.optimizer.state_dict())
    shares = []
    for run in (first, second):
        torch.manual_seed(2)
        shares.append(run.train(2))
    assert shares[0] == shares[1] < 1


def test_a_frozen_graph_runs_once_in_a_step(file, monkeypatch):
    run, calls = Run(OnnxModel(file("encoder")).requires_grad_(False), "encoder"), []
    run.train(3)
    plain = onnxruntime.InferenceSession.run
    monkeypatch.setattr(
        onnxruntime.InferenceSession, "run", lambda *a: calls.append(1) or plain(*a)
    )
    run.optimizer.step(lambda: run.losses(*run.held_out))
    assert len(calls) == 1


def test_a_handwritten_graph_with_a_branch_and_several_outputs(tmp_path):
    text = """<ir_version: 8, opset_import: ["": 13]>
    tiny (float[N, 1, 5] x, bool flag) => (float[N, 2] y, float[N, 2, 3] h) {
        w = Constant <value = float[2, 1, 2] {1, 2, -1, 0.5}> ()
        h = Conv <auto_pad = "SAME_LOWER", strides = [2]> (x, w)
        flat = Flatten (h)
        z = If (flag) <then_branch = a () => (float[N, 6] t) {t = Relu (flat)},
                       else_branch = b () => (float[N, 6] e) {e = Neg (flat)}>
        v = Constant <value = float[2, 6] {1, 0, 0, 1, 0, 1, 0, 1, 1, 0, 1, 0}> ()
        u = Transpose (v)
        y = MatMul (z, u)
    }"""
    onnx.save(onnx.parser.parse_model(text), tmp_path / "tiny.onnx")
    body, inputs = OnnxModel(tmp_path / "tiny.onnx"), {"x": torch.randn(32, 1, 5), "flag": True}
    optimizer, target = LayerwiseSLBA(body, seed=0), inputs["x"][:, 0, :2]
    losses = [optimizer.step(lambda: (body(**inputs)[0] - target).square()) for _ in range(20)]
    assert losses[-1] < 0.6 * losses[0]
    body.save(tmp_path / "tiny.onnx")
    outputs = served(tmp_path / "tiny.onnx", inputs | {"flag": torch.tensor(True)})
    torch.testing.assert_close(outputs, body(**inputs)[0])


@pytest.mark.parametrize("form", ["dynamic", "external"])
def test_saving_again_is_whole_or_not_at_all(file, tmp_path, monkeypatch, form):
    body, path, (inputs, _) = OnnxModel(file("encoder", form)), tmp_path / "tuned.onnx", texts()
    body.save(path)
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    next(body.parameters()).data *= 0.5

    def fill_disk(*args, save=onnx_ir.save, **kwargs):
        save(*args, **kwargs)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(onnx_ir, "save", fill_disk)
        body.save(path)
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before
    body.save(path)
    assert len([*tmp_path.iterdir()]) == len(before)
    reopened = OnnxModel(path)
    reopened.save(path)
    for outputs in (served(path, inputs), reopened(**inputs)):
        torch.testing.assert_close(outputs, body(**inputs))


def test_bad_files_and_targets_get_errors_that_list_what_exists(file, tmp_path):
    for content in (b"", b"not a model", file("encoder").read_bytes()[:999]):
        (tmp_path / "bad.onnx").write_bytes(content)
        with pytest.raises(ValueError, match="not an ONNX model"):
            OnnxModel(tmp_path / "bad.onnx")
    with pytest.raises(FileNotFoundError, match=r"bad\.onnx"):
        OnnxModel(tmp_path / "absent.onnx")
    (tmp_path / "alone.onnx").write_bytes(file("encoder", "external").read_bytes())
    with pytest.raises(FileNotFoundError, match="onnx_data, which is missing"):
        OnnxModel(tmp_path / "alone.onnx")
    with pytest.raises(ValueError, match=r"No product matches.*blocks\.1\.down"):
        OnnxModel(file("encoder"), ["query"])
    with pytest.raises(ValueError, match="'weights' or 'rotations'"):
        OnnxModel(file("encoder"), method="lora")


@pytest.mark.parametrize("targets", [["1.up"], r".*1\.up", ["/blocks.1/up/MatMul"]])
def test_targets_name_layers_or_nodes(file, targets):
    body = OnnxModel(file("encoder", "dynamic"), targets)
    assert [*body.state_dict()] == ["blocks.1.up.weight", "blocks.1.up.bias"]


@pytest.mark.parametrize(
    ("inputs", "fault"),
    [
        ({"pixels": torch.ones(3, 2, 4, 4)}, "'pixels' is no input; 'images' is missing"),
        ({"images": torch.ones(3, 1, 4, 4)}, r"shape \[3, 1, 4, 4\]"),
        ({"images": "a cat"}, "is a str"),
    ],
)
def test_a_wrong_input_gets_an_error_that_lists_the_right_ones(file, inputs, fault):
    with pytest.raises(ValueError, match=f"{fault}.*It takes images"):
        OnnxModel(file("images"))(**inputs)
