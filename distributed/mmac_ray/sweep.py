"""A study from its grid to its final evaluation."""

import asyncio
from dataclasses import dataclass, field

from mmac.schema import content_id
from mmac.specs import AttackSpec, VictimSpec
from mmac_ray.jobs import Jobs, Result, Target
from mmac_ray.records import Recorder
from mmac_ray.search import Assessed, Probe, Searches
from mmac_ray.trials import Trial, best


@dataclass(frozen=True)
class Final:
    """Figures on the report split: undefended, of a baseline, or of a trial's stored repair."""

    victim: Assessed
    result: Result
    name: str  # none, guard, or the baseline's
    trial: Trial | None = None
    repaired: Result | None = None


@dataclass
class Outcome:
    """Everything that a sweep found."""

    victims: dict[str, Assessed] = field(default_factory=dict)
    grid: list[str] = field(default_factory=list)  # the victims that are reported, as against probes
    trials: list[Trial] = field(default_factory=list)
    probes: list[Probe] = field(default_factory=list)
    finals: list[Final] = field(default_factory=list)
    default: Trial | None = None
    winner: Trial | None = None


class Sweep:
    """Every step waits only for what it needs, so trials and baselines begin while the last victim trains."""

    def __init__(self, jobs: Jobs, recorder: Recorder) -> None:
        self.jobs, self.recorder, self.study = jobs, recorder, jobs.materials.study
        self.searches = Searches(jobs, recorder, self.assess)
        self.outcome = Outcome()
        self._assessed: dict[str, asyncio.Task[Assessed]] = {}

    async def run(self) -> Outcome:
        """Run whatever the store lacks."""
        async with asyncio.TaskGroup() as self._group:
            maintenance = self._group.create_task(self.jobs.pool.maintain())
            attacks = list(self.study.attacks)
            reports = self._enrol(attacks)
            if self.study.searches:
                reports += await self._search(attacks)
            await asyncio.gather(*reports)
            maintenance.cancel()
        return self.outcome

    async def assess(self, spec: VictimSpec) -> Assessed:
        """Train a victim if need be, and see whether its attack took."""
        key = content_id(spec)
        if key not in self._assessed:
            self._assessed[key] = self._group.create_task(self._assess(spec))
        return await self._assessed[key]

    async def _assess(self, spec: VictimSpec) -> Assessed:
        target = await self.jobs.victim(spec)
        result = target.trained if target.trained.error else await self.jobs.undefended(target, "search")
        asr = None if result.error else result.metric("none", "asr")
        victim = Assessed(target, result, asr is not None and asr < self.study.search.min_asr)
        self.outcome.victims[target.id] = victim
        self.recorder.victim(target, result, victim.attack_failed)
        self.jobs.progress.victim(target.name, result, victim.attack_failed)
        return victim

    def _enrol(self, attacks: list[AttackSpec]) -> list[asyncio.Task[None]]:
        """Add attacks to the grid, and start on the figures that need no search."""
        specs = self.study.victims(attacks)
        self.outcome.grid += map(self.jobs.materials.victim_id, specs)
        names = ["none", *self.jobs.materials.baselines]
        return [self._group.create_task(self._report(spec, name)) for spec in specs for name in names]

    async def _search(self, attacks: list[AttackSpec]) -> list[asyncio.Task[None]]:
        study, outcome, reports = self.study, self.outcome, []
        rounds = study.attacker.rounds if study.attacker else 0
        for round_ in range(rounds + 1):
            # A round that an attacker has answered keeps its length; more trials go to the last.
            first, end = len(outcome.trials), study.search.trials * (rounds + 1)
            if round_ < rounds:
                end = (
                    first + self.searches.planned(f"round-{round_}", lambda: {"trials": study.search.trials})["trials"]
                )
            specs = [spec for spec in study.victims(attacks) if spec.seed != study.held_out_seed]
            trials = await self.searches.defend(specs, round_, range(first, end), outcome.winner)
            outcome.trials += trials
            outcome.default, outcome.winner = trials[0], best(trials, study.search)
            if round_ == rounds or outcome.winner is None:
                break
            probes = await self.searches.attack(attacks, round_, outcome.winner)
            outcome.probes += probes
            strongest = max((p for p in probes if p.strength is not None), key=lambda p: p.strength or 0, default=None)
            if strongest and (attack := strongest.victim.target.spec.attack) not in attacks:
                attacks.append(attack)
                reports += self._enrol([attack])
        shown = {t.number: t for t in (outcome.default, outcome.winner) if t and t.status == "complete"}
        return reports + [
            self._group.create_task(self._report(spec, "guard", trial))
            for spec in study.victims(attacks)
            for trial in shown.values()
        ]

    async def _report(self, spec: VictimSpec, name: str, trial: Trial | None = None) -> None:
        victim = await self.assess(spec)
        if victim.undefended.error:
            return
        target: Target = victim.target
        repaired = None
        if trial is not None:
            repaired = await self.jobs.repair(target, self.study.repair.but(**trial.params), trial.number)
            result = repaired if repaired.error else await self.jobs.final(target, repaired)
            self.recorder.guard(target, trial, repaired, result, victim.attack_failed, trial is self.outcome.winner)
        else:
            result = await (
                self.jobs.undefended(target, "report") if name == "none" else self.jobs.baseline(target, name)
            )
            self.recorder.defense(target, name, result, victim.attack_failed)
        self.outcome.finals.append(Final(victim, result, name, trial, repaired))
        self.jobs.progress.final(f"{name if trial is None else f'trial {trial.number}'} on {target.name}", result)
