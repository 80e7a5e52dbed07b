"""The quantized files. Those that are made here last as long as the benchmark's main process."""

import tempfile
import warnings
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn


@cache
def folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


@cache
def minilm() -> Path:
    from huggingface_hub import hf_hub_download

    return Path(hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model_quantized.onnx"))


def exported(model: nn.Module, inputs: dict[str, Tensor], axes: list[int]) -> Path:
    path = Path(folder().name, f"{type(model).__name__}.onnx")
    names = {"input_names": [*inputs], "dynamic_axes": dict.fromkeys(inputs, axes)}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(model.eval(), tuple(inputs.values()), path, dynamo=False, **names)
    return path


def in_static_int8(model: nn.Module, images: Tensor) -> Path:
    """With the 7-bit weights that ONNX Runtime advises for processors without VNNI."""
    from onnxruntime import quantization

    class Calibration(quantization.CalibrationDataReader):
        batches = iter([{"images": images.numpy()}])

        def get_next(self) -> dict | None:
            return next(self.batches, None)

    path = exported(model, {"images": images}, [0])
    quantization.quantize_static(path, path, Calibration(), per_channel=True, reduce_range=True)
    return path


class Logits(nn.Module):
    """GPT-2 on texts that are padded at their ends, with layers that export as MatMul."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        for block in model.transformer.h:
            for parent in (block.attn, block.mlp):
                for name, layer in parent.named_children():
                    if name.startswith("c_"):
                        linear = nn.Linear(*layer.weight.shape)
                        linear.weight.data, linear.bias = layer.weight.T.contiguous(), layer.bias
                        setattr(parent, name, linear)

    def forward(self, input_ids: Tensor) -> Tensor:
        ones = torch.ones_like(input_ids[0], dtype=torch.float32)
        causal = -1e9 * (ones.cumsum(0)[:, None] < ones.cumsum(0)).float()[None, None]
        return self.model(input_ids=input_ids, attention_mask=causal, use_cache=False).logits


def in_four_bits(gpt2: nn.Module) -> Path:
    """Blocks of 32 weights share a scale and a zero point. The head stays in floats."""
    import onnx
    from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

    path = exported(Logits(gpt2), {"input_ids": torch.ones(2, 5, dtype=torch.long)}, [0, 1])
    quantizer = MatMulNBitsQuantizer(
        onnx.load(path), block_size=32, nodes_to_exclude=["/model/lm_head/MatMul"]
    )
    quantizer.process()
    onnx.save(quantizer.model.model, path)
    return path
