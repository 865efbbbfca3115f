"""What outlasts a run: the figures of each part, and the peer's solutions."""

import json
from datetime import UTC, datetime
from pathlib import Path


def solutions_file(work: Path, problem: str, scale: float, velocity: Path | None) -> Path:
    model = f"-{velocity.stem}" if velocity and problem.startswith("marmousi") else ""
    return work / f"{problem}{model}-{scale:g}.npz"


class Records:
    """The figures by part and solver, in a JSON file that is rewritten after each measurement.

    Each entry names the run that made it, so that the tables can mark ratios across runs.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._run = path, datetime.now(UTC).isoformat()
        self.parts: dict = json.loads(path.read_text()) if path.exists() else {}

    def find(self, part: str, name: str, setting: dict) -> dict | None:
        """Return the stored figures, if they are of this scale and model."""
        figures = self.parts.get(part, {}).get(name)
        return figures if figures and figures["setting"] == setting else None

    def add(self, part: str, name: str, setting: dict, figures: dict) -> None:
        """Store figures, and drop those of the part that are of another scale or model."""
        kept = {k: v for k, v in self.parts.get(part, {}).items() if v["setting"] == setting}
        self.parts[part] = kept | {name: {"run": self._run} | figures | {"setting": setting}}
        draft = self._path.with_suffix(".part")
        draft.write_text(json.dumps(self.parts, indent=1))
        draft.replace(self._path)
