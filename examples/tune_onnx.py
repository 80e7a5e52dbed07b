"""Tune the int8 ONNX file of MiniLM to sort texts, and score the saved file in plain ONNX Runtime.

    python examples/tune_onnx.py trec/train.tsv trec/test.tsv

Each line of the two files holds a text, a tab and its label. It needs the `onnx` and `text` extras.
"""

import argparse
import random
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from huggingface_hub import hf_hub_download
from torch import nn
from torch.nn.functional import cross_entropy
from transformers import AutoTokenizer

from torch_slba import LayerwiseSLBA
from torch_slba.integrations.onnxruntime import OnnxModel

MODEL = "Xenova/all-MiniLM-L6-v2"


def read(path: Path) -> list[tuple[str, str]]:
    lines = (line.strip() for line in path.read_text("utf-8-sig").split("\n"))
    rows = [tuple(part.strip() for part in line.rsplit("\t", 1)) for line in lines if line]
    if not rows or any(len(row) < 2 for row in rows):
        raise SystemExit(f"Each line of {path} must hold a text, a tab and a label.")
    return rows


def mean_of_tokens(states, mask):
    return (states * mask[..., None]).sum(1) / mask.sum(1)[:, None]


def main(train: Path, test: Path, output: Path, steps: int) -> float:
    training, held_out = read(train), read(test)
    classes = sorted({label for _, label in training})
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    random.seed(0)
    torch.manual_seed(0)

    def encode(texts, kind):
        return tokenizer(list(texts), padding=True, truncation=True, return_tensors=kind)

    body = OnnxModel(hf_hub_download(MODEL, "onnx/model_quantized.onnx"))
    head = nn.Linear(384, len(classes))
    optimizer = LayerwiseSLBA(nn.ModuleList([body, head]))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for step in range(steps):
        texts, names = zip(*random.choices(training, k=16), strict=True)
        tokens, labels = encode(texts, "pt"), torch.tensor([*map(classes.index, names)])

        def losses(tokens=tokens, labels=labels):
            features = mean_of_tokens(body(**tokens), tokens["attention_mask"])
            return cross_entropy(head(features), labels, reduction="none")

        loss = optimizer.step(losses)
        schedule.step()
        if step % 20 == 0:
            print(f"Step {step}: loss {loss:.2f}")
    body.save(output)
    weight, bias = (each.detach().numpy() for each in (head.weight, head.bias))
    np.savez(output.with_suffix(".head.npz"), weight=weight, bias=bias, classes=classes)

    # Serving needs neither torch nor this package.
    session, right = onnxruntime.InferenceSession(output), 0
    for text, label in held_out:
        tokens = dict(encode([text], "np"))
        features = mean_of_tokens(session.run(None, tokens)[0], tokens["attention_mask"])
        right += classes[np.argmax(features @ weight.T + bias)] == label
    print(f"{output} gets {right / len(held_out):.1%} of the held-out texts right.")
    return right / len(held_out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/tuned.onnx"))
    parser.add_argument("--steps", type=int, default=150)
    main(**vars(parser.parse_args()))
