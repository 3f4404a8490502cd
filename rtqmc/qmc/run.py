"""A run: chunks go out to the workers, and their sums come back in order, into running sums and a checkpoint."""

import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from rtqmc.base.arrays import Floats
from rtqmc.base.errors import InputError
from rtqmc.base.locks import locked
from rtqmc.base.progress import Report, progress_bar
from rtqmc.base.text import StrPath
from rtqmc.parallel.workers import Workers, open_workers
from rtqmc.qmc.acceleration.controls import Controls
from rtqmc.qmc.acceleration.pilot import choose_transform
from rtqmc.qmc.acceleration.transform import Transform
from rtqmc.qmc.checkpoint import Checkpoint, MeshTest, fingerprint
from rtqmc.qmc.chunks import Chunk, Job, Kept, Summed, Task, chunk_size, sum_chunk
from rtqmc.qmc.integrand import Integrand
from rtqmc.qmc.moments import is_constant, unseen_error
from rtqmc.qmc.quantiles import QuantileSketch, Questions
from rtqmc.qmc.running_sums import RunningSums, Statistics
from rtqmc.qmc.sample_log import SampleLog, SampleTable, open_log
from rtqmc.qmc.sampling import Tolerance, student_factor
from rtqmc.qmc.source import PointSource
from rtqmc.results.acceleration import Acceleration

FEWEST_POINTS_TO_STOP = 16  # an error estimate from fewer is too often small by chance
POINTS_TO_TRUST_A_CONSTANT = 2**12

Goal = Callable[[RunningSums], bool]
"""Whether these sums are good enough to stop at."""


Spread = Callable[[Sequence[Task], int], Iterator[Any]]
"""Has the workers do these tasks, which take so many samples in all, and yields what they return, in order."""


@runtime_checkable
class Sequential(Protocol):
    """An integrand whose samples are the successive states of Markov chains, and not a function of a rule's points."""

    round_points: int  # that each shift advances by at a time

    def advanced(self, chunk: Chunk, state: dict[str, Floats], kept: Kept, spread: Spread) -> Summed:
        """The sums of the next chunk, which has all the shifts. The first has an empty `state`."""


@dataclass(frozen=True)
class Execution:
    """Where a run computes, keeps its sums and lists its samples, and its bar's label: all that affects no result."""

    workers: Any = None
    checkpoint: StrPath | None = None
    label: str | None = None
    samples: SampleTable | None = None

    def __post_init__(self) -> None:
        path = self.checkpoint
        if path is not None and (not isinstance(path, str | PathLike) or Path(path).is_dir()):
            raise InputError(f'checkpoint is {path!r}. Give the path of a file, such as "sums.npz".')


@dataclass(frozen=True)
class Identity:
    """What ties a checkpoint to a run: the study's description, and a few values of every function in it."""

    study: Mapping[str, Any] = field(default_factory=dict)
    fingerprints: Callable[[], dict[str, list[float]]] = dict
    is_same_mesh: MeshTest = lambda stored: False


class Run:
    """Running sums for each level's integrand. Levels have independent shifts, and share the first one's transform.

    Acceleration serves the quantities that are `watched`. The `log` gets the first level's samples. `proposals` are
    the importance sampling densities of rare events, as the checkpoint holds them.
    """

    def __init__(
        self,
        source: PointSource,
        watched: Collection[str],
        workers: Workers,
        checkpoint: Checkpoint | None,
        report: Report,
        log: SampleLog | None,
    ) -> None:
        self.source, self.workers, self.report, self._checkpoint = source, workers, report, checkpoint
        self.sums_by_level: list[RunningSums] = [] if checkpoint is None else checkpoint.sums_by_level
        self.transform = checkpoint.transform if checkpoint is not None and self.sums_by_level else source.transform
        self.integrands: list[Integrand] = []
        self.resumed_solves = 0
        self._is_saved = self._is_whole = True
        self.watched = watched
        self.check: Callable[[RunningSums], None] = lambda sums: None  # after each doubling; it may raise
        self._jobs: dict[int, Job] = {}
        self._controls: dict[int, Controls] = {}  # of the levels that take the transform
        self.proposals, self.log = [] if checkpoint is None else checkpoint.proposals, log

    @property
    def solves(self) -> int:
        """All solves behind the sums."""
        return sum(t.samples * f.workload.solves for t, f in zip(self.sums_by_level, self.integrands, strict=False))

    @property
    def acceleration(self) -> Acceleration | None:
        """What the pilot chose, if there was one or a search for a rare event."""
        if self.transform is None and not self.proposals:
            return None
        transform = self.transform or Transform(np.zeros(0, dtype=int), np.zeros(0))
        is_rotated = transform.rotation is not None
        directions = range(len(transform.places)) if is_rotated else transform.places.tolist()
        widths = sorted(
            (j, width) for j, width in zip(directions, transform.widths.tolist(), strict=True) if width != 1
        )
        terms = sum(len(group) for sums in self.sums_by_level for group in sums.terms)
        solves = transform.pilot_solves + sum(controls.solves for controls in self._controls.values())
        solves += sum(proposal["solves"] for proposal in self.proposals)
        return Acceleration(is_rotated, transform.offset, tuple(widths), terms, solves)

    def add_level(
        self, integrand: Integrand, sketched: Mapping[str, Questions] | None = None, is_accelerated: bool = True
    ) -> RunningSums:
        """The sums of the next level: from the checkpoint, or empty. Each key that is `sketched` gets a sketch."""
        level, workload = len(self.integrands), integrand.workload
        spread = partial(self.spread, level)
        self.integrands.append(integrand)
        if not self.sums_by_level and self.transform is None and self.source.accelerates:
            self.transform = choose_transform(spread, workload, self.watched, self.source.shifts)
        if len(self.sums_by_level) == level:
            sketches = {key: QuantileSketch(asked, self.source.shifts) for key, asked in (sketched or {}).items()}
            self.sums_by_level.append(RunningSums(self.source.shifts, chunk_size(workload), sketches=sketches))
            if isinstance(integrand, Sequential):
                self.sums_by_level[level].chunk_size, self.sums_by_level[level].state = integrand.round_points, {}
        sums = self.sums_by_level[level]
        self.resumed_solves += sums.samples * workload.solves
        if self.transform is not None and is_accelerated:
            spent = 0 if level else self.transform.pilot_solves // workload.solves
            self._controls[level] = Controls(sums, spread, workload, self.watched, self.transform, spent)
        if self.log is not None and not level:
            self._catch_up(self.log, sums)
        return sums

    def _catch_up(self, log: SampleLog, sums: RunningSums) -> None:
        """Solve again the samples that were summed while no log was kept."""
        checkpoint, has_transform = self._checkpoint, self.transform is not None
        if log.resume(checkpoint and [checkpoint.study, checkpoint.fingerprints, has_transform], sums.samples):
            return
        done, chunks = 0, sums.chunks_done()
        for chunk, summed in zip(chunks, self._summed(0, chunks, sums.begun), strict=True):
            log.append(chunk.numbers(sums.shifts), summed.samples)
            self.report(done := done + chunk.samples, sums.samples)

    def add_proposals(self, proposals: Sequence[dict[str, Any]]) -> None:
        """Keep what a search found, so that a resumed run need not search again."""
        self.proposals.extend(proposals)
        self._is_saved = False
        self.save()

    def advance(self, level: int, points: int) -> None:
        """Bring a level to `points` a shift, or finish the doubling under way if that goes further."""
        sums, solves = self.sums_by_level[level], self.integrands[level].workload.solves
        self._close_doubling(level)
        points = max(points, sums.begun)
        chunks, samples = sums.chunks_until(points), points * sums.shifts - sums.samples
        goal, clock = self.solves + samples * solves, time.perf_counter()
        self.report(self.solves, goal)
        for chunk, summed in zip(chunks, self._summed(level, chunks, points), strict=True):
            if self.log is not None and not level:
                self.log.append(chunk.numbers(sums.shifts), summed.samples)
            self._is_whole = self._is_saved = False
            sums.add(chunk, summed)
            self._is_whole = True
            self._close_doubling(level)
            earlier, clock = clock, time.perf_counter()
            sums.seconds += clock - earlier
            self.report(self.solves, goal)
            if self._checkpoint is not None and self._checkpoint.is_due:
                self.save()

    def _summed(self, level: int, chunks: Sequence[Chunk], points: int) -> Iterator[Summed]:
        kept = Kept(tuple(self.sums_by_level[level].sketches))
        if self.log is not None and not level:
            kept = Kept((*kept.keys, *self.log.table.labels), len(self.log.table.input_names))
        if isinstance(integrand := self.integrands[level], Sequential):
            state = self.sums_by_level[level].state if chunks and chunks[0].points.start else None
            for chunk in chunks:
                yield (summed := integrand.advanced(chunk, state or {}, kept, partial(self.spread, level)))
                state = summed.state
            return
        transform = self.transform if level in self._controls else None
        tasks = [partial(sum_chunk, chunk, transform, kept) for chunk in chunks]
        yield from self.spread(level, tasks, sum(chunk.samples for chunk in chunks), points)

    def spread(self, level: int, tasks: Sequence[Task], samples: int, points: int = 1) -> Iterator[Any]:
        """What the workers make of tasks that take so many `samples` in all, from a rule good for `points`."""
        integrand, rule = self.integrands[level], self.source.rule(level, points)
        if (job := self._jobs.get(level)) is None or job.rule is not rule or job.integrand is not integrand:
            self._jobs[level] = Job(integrand, rule)
        return self.workers.map(
            self._jobs[level], tasks, samples * integrand.workload.seconds, integrand.workload.memory
        )

    def _close_doubling(self, level: int) -> None:
        sums = self.sums_by_level[level]
        if sums.is_doubled:
            terms, corrections = self._controls[level].fit() if level in self._controls else ([], {})
            self._is_whole = self._is_saved = False
            sums.close_doubling(terms, corrections)
            self._is_whole = True
        if sums.points and not sums.chunks:
            self.check(sums)

    def start_over(self) -> None:
        """Drop all sums, so that another integrand can take the first level."""
        self.sums_by_level.clear()
        self.integrands.clear()
        self.resumed_solves, self._is_saved = 0, True

    def save(self) -> None:
        """Write the checkpoint, unless nothing is new or an interrupt caught the sums half merged."""
        if self._checkpoint is not None and self._is_whole and not self._is_saved:
            if self.log is not None:
                self.log.sync()
            self._checkpoint.transform = self.transform
            self._checkpoint.save()
            self._is_saved = True

    def reach(self, goals: Sequence[Goal], fewest: int = FEWEST_POINTS_TO_STOP) -> None:
        """Give the first level all the points; or with `goals`, double them until each is met."""
        most, sums = self.source.most_points, self.sums_by_level[0]
        self.advance(0, min(most, fewest) if goals else most)
        while sums.points < most and not all(goal(sums) for goal in goals):
            self.advance(0, 2 * sums.points)

    def single_level(
        self, integrand: Integrand, goals: Sequence[Goal], fewest: int = FEWEST_POINTS_TO_STOP
    ) -> RunningSums:
        """The sums of one integrand, which `reach` the goals."""
        sums = self.add_level(integrand)
        self.reach(goals, fewest)
        return sums


@dataclass(frozen=True)
class Outcome:
    """The statistics of each quantity, and what they took. `sampler` fixes the samples of a run on one level."""

    statistics: Mapping[str, Statistics]
    points: int
    shifts: int
    solves: int
    resumed_solves: int
    transform: Transform | None = None
    acceleration: Acceleration | None = None
    answers: Mapping[str, Any] = field(default_factory=dict)  # the `Answers` of each scalar
    sampler: Mapping[str, Any] | None = None
    unevenness: float = 1.0  # the samples over the effective ones, if an integrand gives its own weights

    @property
    def grain(self) -> float:
        """The probability that one of the heavier samples carries."""
        heaviness = self.unevenness if self.transform is None else float(self.transform.widths.prod())
        return heaviness / (self.points * self.shifts)

    @classmethod
    def of(cls, run: Run, statistics: Mapping[str, Statistics]) -> "Outcome":
        """With the counts of a finished run."""
        first = run.sums_by_level[0]
        counts = first.points, first.shifts, run.solves, run.resumed_solves
        return cls(statistics, *counts, run.transform, run.acceleration, unevenness=first.unevenness)


def is_unexplored(sums: RunningSums, key: str, tolerance: Tolerance) -> bool:
    """Whether a quantity that may be rare has shown one value only, with too few points to trust that."""
    moments = sums.moments[key]
    if not (tolerance.may_be_rare and sums.shifts > 1 and is_constant(moments.distinct)):
        return False
    mean = sums.mean(key)
    reach = student_factor(sums.shifts) * unseen_error(moments.distinct, sums.samples) * mean.size**0.5
    return sums.points < POINTS_TO_TRUST_A_CONSTANT or reach > tolerance.allowed(mean)


def goals_for(tolerances: Mapping[str, Tolerance]) -> list[Goal]:
    """That the mean of each key meets its tolerance."""
    return [partial(_is_met, key, tolerance) for key, tolerance in tolerances.items()]


def _is_met(key: str, tolerance: Tolerance, sums: RunningSums) -> bool:
    reach = student_factor(sums.shifts) * sums.history(key)[-1][1]
    return reach <= tolerance.allowed(sums.mean(key)) and not is_unexplored(sums, key, tolerance)


@contextmanager
def open_run(
    source: PointSource,
    watched: Collection[str],
    execution: Execution,
    identity: Identity = Identity(),
) -> Iterator[Run]:
    """A run that saves its sums however it ends."""
    with ExitStack() as stack:
        checkpoint = None
        if execution.checkpoint is not None:
            if source.sampling.rule == "sparse-grid":
                raise InputError("a sparse grid has no running sums to checkpoint. Leave the checkpoint out.")
            path = Path(execution.checkpoint)
            stack.enter_context(locked(path.with_name(f".{path.name}.lock"), path))
            points = {"the rule's points": fingerprint(source.first_points())}
            checkpoint = Checkpoint(
                path,
                identity.study,
                identity.fingerprints() | points,
                bool(source.sampling.accelerate),
                identity.is_same_mesh,
            )
            if any(sums.begun > source.most_points for sums in checkpoint.sums_by_level):
                checkpoint = None  # sums cannot be taken apart, so a shorter run starts afresh and leaves them
            elif checkpoint.sums_by_level and source.transform and not source.transform.matches(checkpoint.transform):
                checkpoint = None  # and so does one that must be paired with another run's samples
        workers = stack.enter_context(open_workers(execution.workers))
        log = None
        if execution.samples is not None:
            log = stack.enter_context(open_log(execution.samples, None if checkpoint is None else checkpoint.path))
        run = Run(source, watched, workers, checkpoint, stack.enter_context(progress_bar(execution.label)), log)
        stack.callback(run.save)
        yield run
        if log is not None:
            run.save()
            log.write_csv()
