"""Runs commands, and takes the time and memory that they need."""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
Command = Sequence[str | Path]


class Failure(Exception):
    """The benchmark cannot go on, or its figures would mean nothing."""


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    peak_bytes: float


@dataclass(frozen=True)
class Runs:
    program: str
    costs: list[Cost]

    @property
    def wall(self) -> float:
        return statistics.median(cost.wall for cost in self.costs)

    @property
    def cpu(self) -> float:
        return statistics.median(cost.cpu for cost in self.costs)

    @property
    def megabytes(self) -> float:
        return max(cost.peak_bytes for cost in self.costs) / 1e6


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run(command: Command) -> str:
    """The command's output. It sees none of the user's `PG*` variables."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode != 0:
        raise Failure(f"{' '.join(map(str, command))} failed\n{done.stderr}")
    return done.stdout.strip()


def measure(command: Command, *, times_itself: bool = False) -> Cost:
    """A command that times itself prints its own wall and CPU seconds, to leave its start-up out."""
    # Earlier writes must not be flushed at this command's expense.
    os.sync()
    printed = run([sys.executable, "-I", "-S", HERE / "launch.py", *command]).split()
    wall, cpu = printed[:2] if times_itself else printed[-3:-1]
    return Cost(float(wall), float(cpu), float(printed[-1]))


def alternate(repeats: int, programs: Mapping[str, Callable[[], Cost]]) -> list[Runs]:
    """Runs the programs in turns, so that a drift in the machine's speed falls on all of them."""
    results = [Runs(name, []) for name in programs]
    for _ in range(repeats):
        for runs in results:
            cost = programs[runs.program]()
            say(f"  {runs.program}: {cost.wall:.2f} s, {cost.cpu:.2f} s CPU, {cost.peak_bytes / 1e6:.0f} MB")
            runs.costs.append(cost)
    return results
