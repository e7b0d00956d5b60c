"""Simulator runs for targets.py, kept in a folder so that none is made twice."""

import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

import msgspec
from msgspec import structs

from ns_plugin.core.options import Options
from ns_plugin.sim.batch import run_all
from ns_plugin.sim.results import RunFigures
from ns_plugin.sim.run import Job
from ns_plugin.sim.scenario import load

FIELD = ("quiet", "wide", "us915", "campus", "dense", "fading", "meters")
RIVALS = ("chirpstack", "chirpstack-15", "adr-plus", "tts")
DEFAULT_TARGET = Options().target_pdr
#: The other values of `target_pdr` that are tried: each is meant to deliver just more than some rival.
SWEEP = {
    "quiet": (0.952, 0.953, 0.975, 0.98, 0.985),
    "wide": (0.72, 0.74, 0.77, 0.88, 0.89, 0.955),
    "us915": (0.55, 0.63),
    "campus": (0.3, 0.45, 0.55, 0.91, 0.95),
    "dense": (0.83, 0.88),
    "fading": (0.48, 0.74, 0.79, 0.9, 0.95),
    "meters": (0.64, 0.7, 0.95),
}


class Runs:
    def __init__(self, seeds: Sequence[int], folder: Path | None, workers: int | None, target: float) -> None:
        self.seeds, self._folder, self._workers = seeds, folder, workers
        self._target = target
        self._known: dict[str, RunFigures] = {}

    def mean(self, scenario: str, policy: str, target: float = 0.0, **keys: object) -> RunFigures:
        """The mean figures of all seeds. `keys` override the scenario's."""
        target = target or self._target
        parts = [scenario, *map(str, keys.values()), policy, *([f"{target:g}"] if policy == "bayes" else [])]
        names = {seed: "_".join([*parts, str(seed)]) for seed in self.seeds}
        missing = [seed for seed, name in names.items() if not self._recall(name)]
        jobs = [Job(load(scenario, **keys), policy, seed, Options(target_pdr=target)) for seed in missing]
        for result in run_all(jobs, self._workers) if jobs else ():
            name = names[result.seed]
            print(f"ran {name}: {result.frames / result.cpu_s:,.0f} uplinks per CPU second", file=sys.stderr)
            self._known[name] = result.figures
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
                (self._folder / f"{name}.json").write_bytes(msgspec.json.encode(result.figures))
        return RunFigures(
            *map(fmean, zip(*(structs.astuple(self._known[n]) for n in names.values()), strict=True))
        )

    def sweep(self, scenario: str) -> dict[float, RunFigures]:
        """`bayes` at each target, lowest first."""
        targets = sorted({DEFAULT_TARGET, *SWEEP[scenario]})
        return {target: self.mean(scenario, "bayes", target) for target in targets}

    def _recall(self, name: str) -> bool:
        if self._folder is not None and (file := self._folder / f"{name}.json").is_file():
            self._known[name] = msgspec.json.decode(file.read_bytes(), type=RunFigures)
        return name in self._known
