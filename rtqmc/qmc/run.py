"""A run: chunks go out to the workers, and their sums come back in order, into running sums and a checkpoint."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from rtqmc.base.errors import InputError
from rtqmc.base.locks import locked
from rtqmc.base.progress import Report, progress_bar
from rtqmc.base.text import StrPath
from rtqmc.parallel.workers import Workers, open_workers
from rtqmc.qmc.acceleration.controls import Controls
from rtqmc.qmc.acceleration.pilot import choose_transform
from rtqmc.qmc.checkpoint import Checkpoint, fingerprint
from rtqmc.qmc.chunks import Job, Task, chunk_size, sum_chunk
from rtqmc.qmc.distinct import is_constant, unseen_error
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import Moments
from rtqmc.qmc.running_sums import RunningSums
from rtqmc.qmc.sampling import Tolerance, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.results.acceleration import Acceleration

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
    """Running sums for each level's integrand. Levels have independent shifts, and share the first one's transform.

    Acceleration aims at the quantities that are `watched`.
    """

    def __init__(
        self,
        source: PointSource,
        watched: Collection[str],
        workers: Workers,
        checkpoint: Checkpoint | None,
        report: Report,
    ) -> None:
        self.source, self.workers, self.report, self._checkpoint = source, workers, report, checkpoint
        self.sums_by_level: list[RunningSums] = [] if checkpoint is None else checkpoint.sums_by_level
        self.transform = checkpoint.transform if checkpoint is not None and self.sums_by_level else source.transform
        self.integrands: list[Integrand] = []
        self.resumed_solves, self._is_saved, self._is_whole, self._watched = 0, True, True, watched
        self._jobs: dict[int, Job] = {}
        self._controls: list[Controls] = []

    @property
    def solves(self) -> int:
        """All solves behind the sums."""
        return sum(t.samples * f.workload.solves for t, f in zip(self.sums_by_level, self.integrands, strict=False))

    @property
    def acceleration(self) -> Acceleration | None:
        """What the pilot chose, if there was one."""
        if (transform := self.transform) is None:
            return None
        is_rotated = transform.rotation is not None
        directions = range(len(transform.places)) if is_rotated else transform.places.tolist()
        widths = sorted(
            (j, width) for j, width in zip(directions, transform.widths.tolist(), strict=True) if width != 1
        )
        terms = sum(len(group) for sums in self.sums_by_level for group in sums.terms)
        solves = transform.pilot_solves + sum(controls.solves for controls in self._controls)
        return Acceleration(is_rotated, transform.offset, tuple(widths), terms, solves)

    def add_level(self, integrand: Integrand) -> RunningSums:
        """The sums of the next level: from the checkpoint, or empty."""
        level, workload = len(self.integrands), integrand.workload
        spread = partial(self._spread, level)
        self.integrands.append(integrand)
        if not self.sums_by_level and self.transform is None and self.source.accelerates:
            self.transform = choose_transform(spread, workload, self._watched, self.source.shifts)
        if len(self.sums_by_level) == level:
            self.sums_by_level.append(RunningSums(self.source.shifts, chunk_size(workload)))
        sums = self.sums_by_level[level]
        self.resumed_solves += sums.samples * workload.solves
        if self.transform is not None:
            spent = 0 if level else self.transform.pilot_solves // workload.solves
            self._controls.append(Controls(sums, spread, workload, self._watched, self.transform, spent))
        return sums

    def advance(self, level: int, points: int) -> None:
        """Bring a level to `points` a shift, or finish the doubling under way if that goes further."""
        sums, solves = self.sums_by_level[level], self.integrands[level].workload.solves
        self._close_doubling(level)
        points = max(points, sums.begun)
        chunks, samples = sums.chunks_until(points), points * sums.shifts - sums.samples
        goal, clock = self.solves + samples * solves, time.perf_counter()
        self.report(self.solves, goal)
        results = self._spread(level, [partial(sum_chunk, chunk, self.transform) for chunk in chunks], samples, points)
        for chunk, moments in zip(chunks, results, strict=True):
            self._is_whole = self._is_saved = False
            sums.add(chunk, moments)
            self._is_whole = True
            self._close_doubling(level)
            earlier, clock = clock, time.perf_counter()
            sums.seconds += clock - earlier
            self.report(self.solves, goal)
            if self._checkpoint is not None and self._checkpoint.is_due:
                self.save()

    def _spread(self, level: int, tasks: Sequence[Task], samples: int, points: int = 1) -> Iterator[dict[str, Moments]]:
        """What the workers make of tasks that take so many `samples` in all, from a rule good for `points`."""
        integrand, rule = self.integrands[level], self.source.rule(level, points)
        if level not in self._jobs or self._jobs[level].rule is not rule:
            self._jobs[level] = Job(integrand, rule)
        return self.workers.map(
            self._jobs[level], tasks, samples * integrand.workload.seconds, integrand.workload.memory
        )

    def _close_doubling(self, level: int) -> None:
        sums = self.sums_by_level[level]
        if sums.is_doubled:
            terms, corrections = self._controls[level].fit() if self._controls else ([], {})
            self._is_whole = self._is_saved = False
            sums.close_doubling(terms, corrections)
            self._is_whole = True

    def save(self) -> None:
        """Write the checkpoint, unless nothing is new or an interrupt caught the sums half merged."""
        if self._checkpoint is not None and self._is_whole and not self._is_saved:
            self._checkpoint.transform = self.transform
            self._checkpoint.save()
            self._is_saved = True

    def single_level(
        self, integrand: Integrand, tolerances: Mapping[str, Tolerance], fewest: int = FEWEST_POINTS_TO_STOP
    ) -> RunningSums:
        """Use all the points, or with `tolerances` double them until each is met."""
        most, sums = self.source.most_points, self.add_level(integrand)
        self.advance(0, min(most, fewest) if tolerances else most)
        while sums.points < most and not all(_is_met(sums, *item) for item in tolerances.items()):
            self.advance(0, 2 * sums.points)
        return sums


def is_unexplored(sums: RunningSums, key: str, tolerance: Tolerance) -> bool:
    """Whether a quantity that may be rare has shown one value only, with too few points to trust that."""
    moments = sums.moments[key]
    if not (tolerance.may_be_rare and sums.shifts > 1 and is_constant(moments.distinct)):
        return False
    mean = sums.mean(key)
    reach = student_factor(sums.shifts) * unseen_error(moments.distinct, sums.samples) * mean.size**0.5
    return sums.points < _POINTS_TO_TRUST_A_CONSTANT or reach > tolerance.allowed(mean)


def _is_met(sums: RunningSums, key: str, tolerance: Tolerance) -> bool:
    reach = student_factor(sums.shifts) * sums.history(key)[-1][1]
    return reach <= tolerance.allowed(sums.mean(key)) and not is_unexplored(sums, key, tolerance)


@contextmanager
def open_run(
    source: PointSource,
    watched: Collection[str],
    execution: Execution,
    study: Mapping[str, Any],
    fingerprints: Callable[[], dict[str, list[float]]],
) -> Iterator[Run]:
    """A run that saves its sums however it ends. `study` and `fingerprints` tie a checkpoint to it."""
    with ExitStack() as stack:
        checkpoint = None
        if execution.checkpoint is not None:
            path = Path(execution.checkpoint)
            stack.enter_context(locked(path.with_name(f".{path.name}.lock"), path))
            points = {"the rule's points": fingerprint(source.rule(0, 2).points(0, 0, 2))}
            checkpoint = Checkpoint(path, study, fingerprints() | points, insists=bool(source.sampling.accelerate))
            if any(sums.begun > source.most_points for sums in checkpoint.sums_by_level):
                checkpoint = None  # sums cannot be taken apart, so a shorter run starts afresh and leaves them
            elif checkpoint.sums_by_level and source.transform and not source.transform.matches(checkpoint.transform):
                checkpoint = None  # and so does one that must be paired with another run's samples
        workers = stack.enter_context(open_workers(execution.workers))
        run = Run(source, watched, workers, checkpoint, stack.enter_context(progress_bar(execution.label)))
        stack.callback(run.save)
        yield run
