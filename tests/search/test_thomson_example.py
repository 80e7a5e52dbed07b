import math
import re

import pytest
from matplotlib.image import imread
from thomson import main


def test_six_charges_form_an_octahedron_and_are_drawn(tmp_path, capsys):
    picture = tmp_path / "pictures" / "six.png"
    main(["--charges", "6", "--evaluations", "500", "--output", str(picture)])

    energy = float(re.search(r"Energy ([\d.]+) after 500", capsys.readouterr().out)[1])
    assert energy == pytest.approx(12 / math.sqrt(2) + 3 / 2, abs=1e-6)
    sphere, history = imread(picture)[:, :400, :3], imread(picture)[:, 400:, :3]
    assert (sphere < 0.9).any(-1).mean() > 0.4 > (history < 0.9).any(-1).mean() > 0.01


@pytest.mark.parametrize("option", [["--charges", "3"], ["--evaluations", "0"]])
def test_refuses_what_it_cannot_do(option, capsys):
    with pytest.raises(SystemExit):
        main(option)
    assert f"{option[0]} must be at least" in capsys.readouterr().err
