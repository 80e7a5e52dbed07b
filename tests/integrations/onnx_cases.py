"""Tiny networks, and their ONNX files in each format."""

import warnings

import onnx
import onnxruntime
import torch
from onnxruntime import quantization
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer
from torch import nn
from torch.nn import functional as F

WIDTH, CLASSES = 32, 4


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.qkv, self.proj = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.up, self.down = nn.Linear(WIDTH, 48), nn.Linear(48, WIDTH)

    def forward(self, x, bias):
        query, key, value = self.qkv(F.layer_norm(x, (WIDTH,))).split(WIDTH, -1)
        x = x + self.proj((query @ key.transpose(1, 2) / 6 + bias).softmax(-1) @ value)
        # As GPT-2 does it, which gives a Gemm.
        rows = self.up(F.layer_norm(x, (WIDTH,))).relu().reshape(-1, 48)
        return x + self.down(rows).view(x.shape)


class Encoder(nn.Module):
    """With ``classes``, it has a head on each token."""

    def __init__(self, classes=None):
        super().__init__()
        self.table, self.blocks = nn.Embedding(16, WIDTH), nn.ModuleList([Block(), Block()])
        self.head = nn.Identity() if classes is None else nn.Linear(WIDTH, classes)

    def forward(self, input_ids, attention_mask):
        x, bias = self.table(input_ids), (attention_mask[:, None].float() - 1) * 8
        for block in self.blocks:
            x = block(x, bias)
        return self.head(F.layer_norm(x, (WIDTH,)))


class Convolutional(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Conv2d(2, 8, 3, padding=1)
        self.second = nn.Conv2d(8, 8, (3, 2), stride=2, padding=(1, 0), groups=2)
        self.head = nn.Linear(32, CLASSES)

    def forward(self, images):
        return self.head(self.second(self.first(images).relu()).relu().flatten(1))


def texts(count=16):
    """Inputs, and a label for each token."""
    tokens = torch.randint(16, (count, 5))
    return {"input_ids": tokens, "attention_mask": torch.ones_like(tokens)}, tokens % CLASSES


def images(count=32):
    labels = torch.randint(CLASSES, (count,))
    shapes = torch.randn(CLASSES, 2, 4, 4, generator=torch.Generator().manual_seed(0))
    return {"images": shapes[labels] + 0.3 * torch.randn(count, 2, 4, 4)}, labels


def export(network, inputs, path):
    axes = {name: [0, 1] if each.ndim == 2 else [0] for name, each in inputs.items()}
    with warnings.catch_warnings(action="ignore"):
        given = network.eval(), tuple(inputs.values()), path
        torch.onnx.export(*given, input_names=[*inputs], dynamic_axes=axes, dynamo=False)
    return path


class Calibration(quantization.CalibrationDataReader):
    def __init__(self, inputs):
        self.batches = iter([{name: each.numpy() for name, each in inputs.items()}])

    def get_next(self):
        return next(self.batches, None)


def converted(source, form, inputs):
    path = source.with_name(f"{source.stem}_{form}.onnx")
    if form == "float":
        return source
    if form == "external":
        model = onnx.load(source)
        onnx.save(model, path, save_as_external_data=True, location=f"{path.name}_data")
    elif form == "dynamic":
        quantization.quantize_dynamic(source, path, per_channel=True, reduce_range=True)
    elif form == "unsigned":
        quantization.quantize_dynamic(source, path, weight_type=quantization.QuantType.QUInt8)
    elif form == "fused":
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
        options.optimized_model_filepath = str(path)
        onnxruntime.InferenceSession(converted(source, "dynamic", inputs), options)
    elif form == "static":
        quantization.quantize_static(source, path, Calibration(inputs), per_channel=True)
    else:
        quantizer = MatMulNBitsQuantizer(onnx.load(source), block_size=32, is_symmetric=False)
        quantizer.process()
        onnx.save(quantizer.model.model, path)
    return path


def served(path, inputs):
    """The first output, from plain ONNX Runtime."""
    feed = {name: each.numpy() for name, each in inputs.items()}
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(None, feed)[0])
