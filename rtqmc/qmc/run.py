"""A run: chunks go out to the workers, and their sums come back in order, into tallies and a checkpoint."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.base.locks import locked
from rtqmc.base.progress import Report, progress_bar
from rtqmc.base.text import StrPath
from rtqmc.parallel.workers import Workers, open_workers
from rtqmc.qmc.checkpoint import Checkpoint, sketch
from rtqmc.qmc.chunks import ChunkJob, chunk_size
from rtqmc.qmc.distinct import is_constant, unseen_error
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.sampling import Tolerance, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.qmc.tally import Tally

FEWEST_POINTS_TO_STOP = 16  # an error estimate from fewer is too often small by chance
_POINTS_TO_TRUST_A_CONSTANT = 2**12


@dataclass(frozen=True)
class Execution:
    """Where a run computes, where it keeps its sums, and the label of its progress bar. None changes a bit."""

    workers: Any = None
    checkpoint: StrPath | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        path = self.checkpoint
        if path is not None and (not isinstance(path, str | PathLike) or Path(path).is_dir()):
            raise InputError(f'checkpoint is {path!r}. Give the path of a file, such as "sums.npz".')


class Run:
    """One tally for each level's integrand. Levels have independent shifts."""

    def __init__(self, source: PointSource, workers: Workers, checkpoint: Checkpoint | None, report: Report) -> None:
        self.source, self.workers, self.report, self._checkpoint = source, workers, report, checkpoint
        self.tallies: list[Tally] = [] if checkpoint is None else checkpoint.tallies
        self.integrands: list[Integrand] = []
        self.resumed_solves, self._is_saved, self._is_whole = 0, True, True
        self._jobs: dict[int, ChunkJob] = {}

    @property
    def solves(self) -> int:
        """All solves behind the tallies."""
        return sum(t.samples * f.workload.solves for t, f in zip(self.tallies, self.integrands, strict=False))

    def add_level(self, integrand: Integrand) -> Tally:
        """The tally of the next level: from the checkpoint, or empty."""
        if len(self.tallies) == len(self.integrands):
            self.tallies.append(Tally(self.source.sampling.shifts, chunk_size(integrand.workload)))
        tally = self.tallies[len(self.integrands)]
        self.integrands.append(integrand)
        self.resumed_solves += tally.samples * integrand.workload.solves
        return tally

    def advance(self, level: int, points: int) -> None:
        """Bring a level to `points` a shift, or finish the doubling under way if that goes further."""
        tally, integrand = self.tallies[level], self.integrands[level]
        points, workload = max(points, tally.begun), integrand.workload
        rule = self.source.rule(level, points)
        if level not in self._jobs or self._jobs[level].rule is not rule:
            self._jobs[level] = ChunkJob(integrand, rule)
        chunks, samples = tally.chunks_until(points), points * tally.shifts - tally.samples
        goal, clock = self.solves + samples * workload.solves, time.perf_counter()
        self.report(self.solves, goal)
        results = self.workers.map(self._jobs[level], chunks, samples * workload.seconds, workload.memory)
        for chunk, moments in zip(chunks, results, strict=True):
            self._is_whole = self._is_saved = False
            tally.add(chunk, moments)
            self._is_whole, earlier, clock = True, clock, time.perf_counter()
            tally.seconds += clock - earlier
            self.report(self.solves, goal)
            if self._checkpoint is not None and self._checkpoint.is_due:
                self.save()

    def save(self) -> None:
        """Write the checkpoint, unless nothing is new or an interrupt caught the sums half merged."""
        if self._checkpoint is not None and self._is_whole and not self._is_saved:
            self._checkpoint.save()
            self._is_saved = True

    def single_level(
        self, integrand: Integrand, tolerances: Mapping[str, Tolerance], fewest: int = FEWEST_POINTS_TO_STOP
    ) -> Tally:
        """Use all the points, or with `tolerances` double them until each is met."""
        most, tally = self.source.most_points, self.add_level(integrand)
        self.advance(0, min(most, fewest) if tolerances else most)
        while tally.points < most and not all(_is_met(tally, *item) for item in tolerances.items()):
            self.advance(0, 2 * tally.points)
        return tally


def is_unexplored(tally: Tally, key: str, tolerance: Tolerance) -> bool:
    """Whether a quantity that may be rare has shown one value only, with too few points to trust that."""
    sums = tally.sums[key]
    if not (tolerance.may_be_rare and is_constant(sums.distinct)):
        return False
    mean = sums.mean.mean(axis=0)
    reach = student_factor(tally.shifts) * unseen_error(sums.distinct, tally.samples) * mean.size**0.5
    return tally.points < _POINTS_TO_TRUST_A_CONSTANT or reach > tolerance.allowed(mean)


def _is_met(tally: Tally, key: str, tolerance: Tolerance) -> bool:
    reach = student_factor(tally.shifts) * tally.history(key)[-1][1]
    return reach <= tolerance.allowed(tally.sums[key].mean.mean(axis=0)) and not is_unexplored(tally, key, tolerance)


@contextmanager
def open_run(
    source: PointSource, execution: Execution, study: Mapping[str, Any], sketches: Callable[[], dict[str, list[float]]]
) -> Iterator[Run]:
    """A run that saves its sums however it ends. `study` and `sketches` tie a checkpoint to it."""
    with ExitStack() as stack:
        checkpoint = None
        if execution.checkpoint is not None:
            path = Path(execution.checkpoint)
            stack.enter_context(locked(path.with_name(f".{path.name}.lock"), path))
            points = {"the rule's points": sketch(source.rule(0, 2).points(0, 0, 2))}
            checkpoint = Checkpoint(path, study, sketches() | points)
            if any(tally.begun > source.most_points for tally in checkpoint.tallies):
                checkpoint = None  # sums cannot be taken apart, so a shorter run starts afresh and leaves them
        workers = stack.enter_context(open_workers(execution.workers))
        run = Run(source, workers, checkpoint, stack.enter_context(progress_bar(execution.label)))
        stack.callback(run.save)
        yield run
