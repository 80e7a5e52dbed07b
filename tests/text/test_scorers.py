import torch

from torch_slba.text.classifier import Classifier
from torch_slba.text.layers import computed_once, last_layers
from torch_slba.text.scorers import load_scorer

TEXTS = ["sun", "the day was a rain day"]


@torch.no_grad()
def test_padding_and_the_reuse_of_lower_layers_change_no_score(folders, kind):
    scorer = load_scorer(str(folders / kind), ["bad", "good"], None, "cpu")
    targets, below = last_layers(scorer.model, 2, None)
    batch = scorer.encode(TEXTS, 128)
    assert len(below) == 1
    with computed_once(below):
        untuned = scorer(batch)
        scorer.model.get_submodule(targets[0]).weight.neg_()
        reused = scorer(batch)
    assert not torch.allclose(reused, untuned)
    torch.testing.assert_close(reused, torch.cat([scorer([text]) for text in batch]))


@torch.no_grad()
def test_a_causal_score_is_the_models_own_logit_and_a_long_text_keeps_its_template(folders):
    scorer = load_scorer(str(folders / "causal"), ["bad", "good"], "{text} was", "cpu")
    (tokens,) = scorer.encode(["sun " * 50], 128)
    assert tokens == scorer.tokenizer.encode("sun " * 13 + "was")
    logits = scorer.model(torch.tensor([tokens])).logits
    torch.testing.assert_close(scorer([tokens]), logits[:, -1, scorer.tokenizer.encode("bad good")])


@torch.no_grad()
def test_a_new_head_gives_the_probabilities_of_the_prompts(folders, kind):
    scorer = load_scorer(str(folders / kind), ["bad", "good", "day"], None, "cpu")
    batch, classifier = scorer.encode(TEXTS, 128), Classifier(scorer, ["0", "1", "2"], 128)
    torch.testing.assert_close(classifier.score(batch).softmax(1), scorer(batch).softmax(1))
