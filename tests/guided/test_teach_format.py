"""The README's example, on a tiny model that is saved to a folder."""

import re

import pytest
from teach_format import HELD_OUT_THINGS, THINGS, main
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

# A healthy run gets no warning of a stall, a climb, slow parameters or a missing guide.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_it_holds_out_its_things():
    assert set(THINGS.split()).isdisjoint(HELD_OUT_THINGS.split())


def test_it_runs_with_the_guide_and_keeps_the_rotations_orthogonal(tmp_path, capsys):
    letters = ["<end>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    tokenizer = Tokenizer(models.BPE({letter: k for k, letter in enumerate(letters)}, []))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(), decoders.ByteLevel()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="<end>").save_pretrained(tmp_path)
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_attention_heads": 2}
    config = LlamaConfig(vocab_size=257, num_hidden_layers=1, eos_token_id=0, **sizes)
    LlamaForCausalLM(config).save_pretrained(tmp_path)
    main(["--model", str(tmp_path), "--steps", "3", "--log-dir", str(tmp_path / "curves")])
    printed = capsys.readouterr().out
    assert re.search(r"Before: 0% of 50 .* would get [23]\d%", printed)
    assert 0 < float(re.search(r"within (\S+)\.", printed)[1]) < 1e-5
