"""What a run is to measure: which public problems, and whether the releases too."""

import re
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from bench.versions import unpacked

TABLES = ("OPTIMA.tsv", "hard/OPTIMA.tsv")


class Problem(NamedTuple):
    name: str
    path: Path
    optimum: float
    agents: int

    def matches(self, pattern: str) -> bool:
        return fnmatchcase(self.name.lower(), pattern.lower())


@dataclass(frozen=True)
class Selection:
    data: Path
    patterns: tuple[str, ...] = ("*",)
    releases: bool = True

    def release(self, commit: str) -> AbstractContextManager[Path | None]:
        """The release's tree, or None if it is left out."""
        return unpacked(commit) if self.releases else nullcontext()

    def listed(self) -> list[Problem]:
        """Every problem with a published optimum. A grid is named by its size, as in case118."""
        problems = []
        for table in filter(Path.exists, (self.data / name for name in TABLES)):
            for line in table.read_text().splitlines()[1:]:
                file, optimum, agents, *_ = line.split("\t")
                path = self.data / file
                case = re.search(r"case\d+", path.stem)
                name = case[0] if case else path.stem
                problems.append(Problem(name, path, float(optimum), int(agents)))
        return problems

    def problems(self, part: str, folder: str, *names: str) -> list[Problem]:
        """The chosen problems of a folder, or of its `names`. Prints why if there are none."""
        known = [
            problem
            for problem in self.listed()
            if problem.path.parent.name == folder and (not names or problem.name in names)
        ]
        chosen = [problem for problem in known if any(map(problem.matches, self.patterns))]
        if not known:
            print(f"({part} is left out, since no OPTIMA.tsv in {self.data} lists it; see --data)")
        elif not chosen:
            print(f"({part} is left out, since --only names none of its problems)")
        return chosen
