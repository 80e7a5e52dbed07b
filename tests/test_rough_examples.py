"""The examples that have no gradient run, and draw their pictures."""

import sys

import pytest

from examples import cartpole, spiking


@pytest.mark.parametrize(("example", "least"), [(cartpole, 1), (spiking, 50)])
def test_it_prints_its_score_and_draws(example, least, tmp_path, monkeypatch, capsys):
    picture, steps = tmp_path / "picture.png", "2" if example is cartpole else "20"
    monkeypatch.setattr(sys, "argv", ["", "--steps", steps, "--picture", str(picture)])
    example.main()
    assert float(capsys.readouterr().out.split()[-1].rstrip("%")) > least
    assert picture.stat().st_size
