"""What identifies a run, and the folder that keeps one JSON file for each finished run."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

FORMAT_VERSION = 2

Result = dict[str, Any]


@dataclass(frozen=True)
class Run:
    suite: str
    problem: str
    method: str
    budget: int
    seed: int = 0
    #: The one setting that is varied, if the method has one.
    rate: float | None = None
    #: Whatever else changes the result, such as "batch=8". Each setting's runs are kept apart.
    setting: str = ""
    #: The distance of the probes, if that is varied too.
    radius: float | None = None


def settings_of(**settings: object) -> str:
    """A folder's name. A setting of None is left out."""
    named = (f"{name}={value}" for name, value in settings.items() if value is not None)
    return ",".join(named).replace("/", "_")


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder / "raw"

    def path(self, run: Run) -> Path:
        rate = "default" if run.rate is None else f"{run.rate:.4g}"
        radius = "" if run.radius is None else f",radius={run.radius:.4g}"
        name = f"rate={rate}{radius},budget={run.budget},seed={run.seed}.json"
        return self.folder / run.suite / run.problem / run.method / run.setting / name

    def load(self, run: Run) -> Result | None:
        """A file of another format counts as missing, so its run is made again."""
        path = self.path(run)
        result = json.loads(path.read_text()) if path.exists() else {}
        return result if result.get("format") == FORMAT_VERSION else None

    def save(self, run: Run, measured: Result) -> None:
        path = self.path(run)
        path.parent.mkdir(parents=True, exist_ok=True)
        # An interruption must not leave half a file under the final name.
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps({"format": FORMAT_VERSION, **asdict(run), **measured}))
        partial.replace(path)

    def forget(self, run: Run) -> None:
        """Delete the results of this method with this setting, at every seed, rate and budget."""
        for path in self.path(run).parent.glob("rate=*.json"):
            path.unlink()
