import json
import re
import shutil
from pathlib import Path

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from text.text_cases import contents, curve, fail_after, files_limited_to, plant_unfinished_run
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForSeq2SeqLM,
    PreTrainedTokenizerFast,
    pipeline,
)

from torch_slba.text.checkpoint import Checkpoint
from torch_slba.text.dialogues import Exchange
from torch_slba.text.messages import Message
from torch_slba.text.speaker import load_speaker

WORDS = ["<pad>", "<eos>", "<end>", "user", "assistant", "system", *"abcdefghij"]
TEMPLATE = (
    "{% for m in messages %}{{ m.role }} {{ m.content }} <end>\n{% endfor %}"
    "{% if add_generation_prompt %}assistant {% endif %}"
)
PROMPTS = [f"{a} {b}" for a in "abcdefgh" for b in "abcdefgh"]
ENDS = {"vocab_size": len(WORDS), "bos_token_id": None, "pad_token_id": 0, "eos_token_id": 1}
SIZE = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
CONFIGS = {
    "chat": ("llama", SIZE | {"intermediate_size": 48, "initializer_range": 0.2}),
    "plain": ("gpt2", SIZE | {"n_positions": 16, "initializer_range": 0.2}),
    "seq2seq": (
        "t5",
        SIZE | {"d_ff": 32, "d_kv": 16, "decoder_start_token_id": 0, "num_decoder_layers": 2},
    ),
}


@pytest.fixture(scope="module")
def speakers(tmp_path_factory):
    root = tmp_path_factory.mktemp("speakers")
    words = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, "<pad>"))
    words.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    for name, (family, settings) in CONFIGS.items():
        torch.manual_seed(0)
        loader = AutoModelForSeq2SeqLM if name == "seq2seq" else AutoModelForCausalLM
        config = AutoConfig.for_model(family, **ENDS, **settings)
        loader.from_config(config).save_pretrained(root / name)
        tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<eos>")
        tokenizer.add_tokens(["<end>"], special_tokens=True)
        tokenizer.chat_template = TEMPLATE if name == "chat" else None
        tokenizer.save_pretrained(root / name)
    rows = [json.dumps({"prompt": prompt, "completion": "i j"}) for prompt in PROMPTS]
    (root / "data.jsonl").write_text("\n".join(rows))
    return root


@pytest.fixture
def teaching(speakers, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ["teach", speakers / "data.jsonl", "--model", speakers / "chat", "--steps", 4]


def exchange(prompt, answer):
    return Exchange((Message("user", prompt),), answer)


@pytest.mark.parametrize(
    ("name", "prompt", "answer"),
    [
        ("chat", "user a b <end> assistant", "c d <end>"),
        ("plain", "a b", "c d <eos>"),
        ("seq2seq", "a b", "c d <eos>"),
    ],
)
@torch.no_grad()
def test_only_answers_have_a_loss_and_it_is_the_models_own(speakers, name, prompt, answer):
    speaker = load_speaker(str(speakers / name), "cpu", "auto")
    lessons = [
        speaker.encode(exchange("a b", "c d")),
        speaker.encode(exchange("e f g h", "a b c d")),
    ]
    tokens, start, *_ = lessons[0]
    assert [speaker.tokenizer.decode(part) for part in (tokens[:start], tokens[start:])] == [
        prompt,
        answer,
    ]
    if speaker.is_causal:
        inputs, labels = tokens, [-100] * start + tokens[start:]
    else:
        inputs, labels = tokens[:start], tokens[start:]
    own = speaker.model(torch.tensor([inputs]), labels=torch.tensor([labels])).loss
    losses = speaker.token_losses(lessons)
    assert losses.count_nonzero(1).tolist() == [3, 5]
    torch.testing.assert_close(losses[0].sum() / 3, own)
    assert speaker.closure_for(lessons)().mean() == pytest.approx(speaker.mean_loss(lessons, 1))


@pytest.mark.parametrize(
    ("name", "method", "writers"),
    [
        ("chat", "rotations", "self_attn.o_proj mlp.down_proj"),
        ("chat", "weights", "self_attn.o_proj mlp.down_proj"),
        ("plain", "rotations", "attn.c_proj mlp.c_proj"),
        ("plain", "lora", "attn.c_proj mlp.c_proj"),
        ("seq2seq", "rotations", "SelfAttention.o EncDecAttention.o DenseReluDense.wo"),
    ],
)
def test_teach_learns_and_its_folder_needs_only_transformers(
    command, teaching, speakers, name, method, writers
):
    printed = command(*teaching, "--model", speakers / name, "--method", method, "--steps", 30).out
    before, after = map(float, re.search(r"held out \| 7 \| (\S+) \| (\S+)", printed).groups())
    assert after < 0.8 * before
    points = curve("taught", "held_out/loss")
    assert [point.step for point in points] == list(range(0, 31, 3))
    assert [points[0].value, min(point.value for point in points)] == pytest.approx(
        [before, after], abs=6e-4
    )

    old, new = (load_file(Path(f, "model.safetensors")) for f in (speakers / name, "taught"))
    assert old.keys() == new.keys()
    changed = {key for key in old if key.endswith("weight") and not old[key].equal(new[key])}
    assert {".".join(key.split(".")[-3:-1]) for key in changed} == set(writers.split())
    assert len(changed) == len(writers.split())

    prompt, answer = (re.search(f"{title}: +(.*)", printed)[1] for title in ("Prompt", "After"))
    if name == "seq2seq":
        speaker = load_speaker("taught", "cpu", "auto")
        assert speaker.answer(speaker.encode(exchange(prompt, "i")), 48) == answer
        return
    generate = pipeline("text-generation", "taught", device="cpu")
    given = [{"role": "user", "content": prompt}] if name == "chat" else prompt
    (written,) = generate(given, do_sample=False, max_new_tokens=12, return_full_text=False)
    assert written["generated_text"].split()[:6] == answer.split()[:6]
    assert (2 in generate.model.generation_config.eos_token_id) if name == "chat" else answer


@pytest.mark.parametrize("method", ["rotations", "lora"])
def test_an_interrupted_run_ends_exactly_as_a_whole_one(command, teaching, monkeypatch, method):
    teaching += ["--method", method]
    command(*teaching, "--output", "whole")
    fail_after(2, KeyboardInterrupt, monkeypatch, Checkpoint, "save_if_due")
    with pytest.raises(SystemExit, match="130"):
        command(*teaching)
    with pytest.raises(SystemExit, match="a run with other --steps"):
        command(*teaching, "--steps", 5)
    assert "Resuming after 3 steps" in command(*teaching).out
    assert contents("taught") == contents("whole")


def test_the_weights_with_the_best_held_out_loss_are_saved(command, teaching):
    """The held-out answers begin as the taught ones, and end otherwise."""
    Path("other.jsonl").write_text(json.dumps({"prompt": "a", "completion": "i a"}))
    printed = command(
        *teaching, "--held-out", "other.jsonl", "--steps", 60, "--method", "weights"
    ).out
    points = curve("taught", "held_out/loss")
    best = min(points, key=lambda point: point.value)
    assert best.value < 0.9 * min(points[0].value, points[-1].value)
    assert f"Kept the weights of step {best.step}, " in printed
    speaker = load_speaker("taught", "cpu", "auto")
    loss = speaker.mean_loss([speaker.encode(exchange("a", "i a"))], 1)
    assert loss == pytest.approx(best.value, abs=1e-5)


def test_an_unfinished_run_of_format_1_continues(command, teaching):
    plant_unfinished_run("teach", "taught", teaching[3])
    printed = command(*teaching, "--steps", 8, "--method", "lora", "--rank", 2)
    assert "Resuming after 3 steps" in printed.out and "warning" not in printed.err


def test_settings_that_transformers_would_not_save_are_kept(command, teaching, speakers):
    shutil.copytree(speakers / "chat", "base")
    Path("base/generation_config.json").write_text('{"eos_token_id": 1, "temperature": 0.9}')
    command(*teaching, "--model", "base")
    saved = json.loads(Path("taught/generation_config.json").read_text())
    assert (saved["eos_token_id"], saved["temperature"]) == ([1, 2], 0.9)


def test_a_model_that_cannot_be_saved_is_not_trained(command, teaching):
    with pytest.raises(SystemExit, match="Nothing was trained"), files_limited_to(5000):
        command(*teaching)
    assert not any(Path("taught").iterdir())


def test_an_adapter_in_the_folder_is_neither_mixed_in_nor_lost_unasked(command, teaching, speakers):
    base = AutoModelForCausalLM.from_pretrained(speakers / "chat")
    get_peft_model(base, LoraConfig(target_modules=["o_proj"])).save_pretrained("taught")
    before = contents("taught")
    with pytest.raises(SystemExit, match="such as an adapter"):
        command(*teaching)
    assert contents("taught") == before
    command(*teaching, "--overwrite")
    assert not list(Path("taught").glob("adapter*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--max-tokens", 3], "Raise --max-tokens"),
        (["--targets", "input_layernorm"], "no linear layer"),
        (["--model", "encoder"], "does not write text"),
        (["--model", "strict"], "lines 1-64 .* template of strict refuses.*No users"),
    ],
)
def test_a_wrong_option_is_explained_before_training(
    command, teaching, folders, speakers, arguments, message
):
    shutil.copytree(folders / "encoder", "encoder")
    shutil.copytree(speakers / "chat", "strict")
    Path("strict/chat_template.jinja").write_text("{{ raise_exception('No users') }}")
    with pytest.raises(SystemExit, match=message):
        command(*teaching, *arguments)
    assert not Path("taught").exists()
