"""Use the installed wheel as a newcomer would, with none of its extras."""

import sysconfig
from pathlib import Path

import geoopt
import torch

import torch_slba

package = Path(torch_slba.__file__).parent
assert package.parent == Path(sysconfig.get_path("purelib")), package
assert (package / "py.typed").exists()

point = geoopt.ManifoldParameter(torch.tensor([0.0, 0.6, 0.8]), manifold=geoopt.Sphere())
assert torch_slba.minimize(lambda x: x[0], point, max_evaluations=300, seed=0).fun < -0.999

optimizer = torch_slba.AdaptiveSLBA([point], seed=0)
with torch_slba.TensorBoardMonitor(optimizer, "logs"):
    for _ in range(150):
        optimizer.step(lambda: point[0])
assert point[0] < -0.999
assert any(Path("logs").iterdir())
print("The wheel works.")
