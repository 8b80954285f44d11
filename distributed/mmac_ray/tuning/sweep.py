"""A study from its grid to its final evaluation."""

import asyncio
from collections.abc import Sequence

from mmac.attacks.spec import AttackSpec
from mmac.core.schema import content_id
from mmac.experiments.spec import VictimSpec
from mmac_ray.execution.dispatcher import Dispatcher, VictimRef
from mmac_ray.execution.jobs import Examine, Regrade
from mmac_ray.execution.pool import URGENT
from mmac_ray.study.contenders import Contender
from mmac_ray.tuning.outcome import Final, Observer, Outcome, Tuning
from mmac_ray.tuning.rounds import Rounds
from mmac_ray.tuning.trials import Trial, best


class Sweep:
    """Every step waits only for what it needs, so defenses begin while the last victim trains."""

    def __init__(self, jobs: Dispatcher, *observers: Observer) -> None:
        self.jobs, self.observers, self.study = jobs, observers, jobs.materials.study
        self.rounds = Rounds(jobs, observers, self.assess)
        self.outcome = Outcome(tunings=[Tuning(each) for each in jobs.materials.contenders if each.trials])
        self._attacks = list(self.study.attacks)
        self._assessed: dict[str, asyncio.Task[VictimRef]] = {}
        self._reports: list[asyncio.Task[None]] = []

    async def run(self) -> Outcome:
        """Run whatever the store lacks."""
        async with asyncio.TaskGroup() as self._group:
            maintenance = self._group.create_task(self.jobs.pool.maintain())
            self._enrol(self._attacks)
            await asyncio.gather(*(self._group.create_task(self._tune(tuning)) for tuning in self.outcome.tunings))
            for tuning in self.outcome.tunings:
                shown = {t.number: t for t in (tuning.default, tuning.winner) if t and t.status == "complete"}
                for spec in self.study.victims(self._attacks):
                    for trial in shown.values():
                        self._report(spec, tuning.contender, tuning, trial)
            await asyncio.gather(*self._reports)
            maintenance.cancel()
        return self.outcome

    async def assess(self, spec: VictimSpec) -> VictimRef:
        """Train a victim if need be, and see whether its attack took."""
        key = content_id(spec)
        if key not in self._assessed:
            self._assessed[key] = self._group.create_task(self._assess(spec))
        return await self._assessed[key]

    async def _assess(self, spec: VictimSpec) -> VictimRef:
        victim = await self.jobs.victim(spec)
        trained = victim.trained
        victim.undefended = trained if trained.error else await self.jobs.run(victim, Examine("search"), URGENT)
        victim.attack_failed = await self._failed(victim)
        self.outcome.victims[victim.id] = victim
        for observer in self.observers:
            observer.victim(victim)
        return victim

    async def _failed(self, victim: VictimRef) -> bool:
        """Whether the attack seldom works, or costs so much accuracy that nobody would deploy its model."""
        search, figures = self.study.search, victim.undefended
        if figures.error or figures.metric("none", "asr") is None:
            return False
        if figures.metric("none", "asr") < search.asr_floor(victim.spec.attack):
            return True
        if search.max_twin_gap is None:
            return False
        twin = (await self.assess(victim.spec.but(attack=self.study.twin_attack))).undefended
        return (
            not twin.error and twin.metric("none", "acc") - figures.metric("none", "acc") > search.max_twin_gap + 1e-9
        )

    def _enrol(self, attacks: Sequence[AttackSpec]) -> None:
        """Add attacks to the grid, and start on the figures that need no search."""
        specs = self.study.victims(attacks)
        self.outcome.grid += map(self.jobs.materials.victim_id, specs)
        for spec in specs:
            for contender in (None, *(each for each in self.jobs.materials.contenders if not each.trials)):
                self._report(spec, contender)

    async def _tune(self, tuning: Tuning) -> None:
        """Search. The leading contender is answered by the attacker, and then searches again."""
        study, count, attacks = self.study, tuning.contender.trials, list(self.study.attacks)
        rounds = study.attacker.rounds if study.attacker and tuning.contender.leads else 0
        for round_ in range(rounds + 1):
            # A round that an attacker has answered keeps its length; more trials go to the last.
            first, end = len(tuning.trials), count * (rounds + 1)
            if round_ < rounds:
                end = first + self.rounds.planned(f"round-{round_}", lambda: {"trials": count})["trials"]
            specs = [spec for spec in study.victims(attacks) if not study.holds_out(spec)]
            trials = await self.rounds.defend(tuning, specs, round_, range(first, end))
            tuning.trials += trials
            tuning.default, tuning.winner = trials[0], best(trials, study.search)
            if round_ == rounds or tuning.winner is None:
                break
            probes = await self.rounds.attack(tuning, attacks, round_)
            self.outcome.probes += probes
            strongest = max((p for p in probes if p.strength is not None), key=lambda p: p.strength or 0, default=None)
            if strongest and (attack := strongest.victim.spec.attack) not in attacks:
                attacks.append(attack)
                self._attacks.append(attack)
                self._enrol([attack])

    def _report(
        self, spec: VictimSpec, contender: Contender | None, tuning: Tuning | None = None, trial: Trial | None = None
    ) -> None:
        async def report() -> None:
            victim = await self.assess(spec)
            if not victim.undefended.error:
                self.outcome.finals.append(final := await self._final(victim, contender, tuning, trial))
                for observer in self.observers:
                    observer.final(final)

        self._reports.append(self._group.create_task(report()))

    async def _final(
        self, victim: VictimRef, contender: Contender | None, tuning: Tuning | None, trial: Trial | None
    ) -> Final:
        """A guard that a trial kept is graded again. Any other defense is run again, to the same result."""
        if contender is None:
            return Final(victim, await self.jobs.run(victim, Examine("report")))
        params = trial.params if trial else {}
        job = self.jobs.defend(contender, params, "report")
        if trial and (contender.is_method or victim.id in trial.results):
            fitted = await self.jobs.run(victim, self.jobs.defend(contender, params, "search"), trial.number)
            if fitted.error or fitted.has_guard:
                result = fitted if fitted.error else await self.jobs.run(victim, Regrade(job, fitted))
                return Final(victim, result, contender, tuning, trial, fitted)
        return Final(victim, await self.jobs.run(victim, job), contender, tuning, trial)
