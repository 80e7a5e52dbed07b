import numpy as np
import paper_sphere
import pytest
from matplotlib.image import imread
from scipy.integrate import quad


@pytest.mark.parametrize("kappa", [0.3, 25.0])
def test_the_exact_values_match_quadrature_over_the_polar_angle(kappa):
    def integral(function, end=np.pi):
        def weighted(angle):
            loss = 1 - np.cos(angle)
            return function(loss) * np.exp(-2 * kappa * loss) * np.sin(angle)

        return quad(weighted, 0, end)[0]

    expected = integral(np.ones_like, np.arccos(1 - paper_sphere.NEAR)), integral(np.positive)
    assert paper_sphere.gibbs_values(kappa) == pytest.approx(
        expected / np.float64(integral(np.ones_like))
    )


def test_a_short_run_leaves_the_antipode_and_draws_its_picture(tmp_path, capsys):
    output = tmp_path / "new" / "sphere.png"
    paper_sphere.main(["--paths", "16", "--steps", "60", "--output", str(output)])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:5]]
    assert [row[1] for row in rows[:2]] == ["16", "5"]
    assert all(float(row[3].split()[0]) < 1.95 for row in rows[:2])
    assert rows[2][-1] == "0.0200 |"
    assert imread(output).shape[:2] == (360, 1100)
