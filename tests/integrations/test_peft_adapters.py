import pytest
import torch
from peft import LoraConfig, OFTConfig, get_peft_model
from transformers import LlamaConfig, LlamaForCausalLM

from torch_slba import AdaptiveSLBA

TARGETS = ["q_proj", "v_proj"]


@pytest.mark.parametrize(
    "adapter",
    [
        LoraConfig(r=2, target_modules=TARGETS, lora_dropout=0.1),
        OFTConfig(oft_block_size=4, target_modules=TARGETS),
    ],
    ids=["lora", "oft"],
)
def test_peft_adapters_train_as_they_are(adapter):
    config = LlamaConfig(
        vocab_size=24, hidden_size=16, intermediate_size=16, num_hidden_layers=1,
        num_attention_heads=2, initializer_range=0.3,
    )  # fmt: skip
    model, tokens = get_peft_model(LlamaForCausalLM(config), adapter), torch.randint(24, (2, 8))
    frozen = [(p, p.clone()) for p in model.parameters() if not p.requires_grad]

    def loss():
        return model(tokens, labels=tokens).loss

    model.eval()
    before = loss()
    model.train()
    optimizer = AdaptiveSLBA(model.parameters())
    for _ in range(30):
        optimizer.step(loss)
    model.eval()
    assert loss() < before - 0.3
    assert all(torch.equal(*pair) for pair in frozen)
