"""A study from its grid to its final evaluation."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from mmac.attacks.spec import AttackSpec
from mmac.core.schema import content_id
from mmac.defenses import DEFAULT_FAMILY
from mmac.experiments.spec import VictimSpec
from mmac_ray.execution.dispatcher import Dispatcher, VictimRef
from mmac_ray.execution.jobs import Examine, Regrade
from mmac_ray.execution.pool import URGENT
from mmac_ray.study.cells import Cell
from mmac_ray.study.defense_specs import DefenseSpec
from mmac_ray.tuning.outcome import Final, Observer, Outcome, Tuning
from mmac_ray.tuning.rounds import Rounds
from mmac_ray.tuning.trials import Trial


class Sweep:
    """Every step waits only for what it needs, so defenses begin while the last victim trains."""

    def __init__(self, jobs: Dispatcher, *observers: Observer) -> None:
        self.jobs, self.observers, self.study = jobs, observers, jobs.context.study
        self.rounds = Rounds(jobs, observers, self.assess)
        searched, history = [spec for spec in jobs.context.specs if spec.trials], self.study.history
        self.outcome = Outcome()
        for spec in searched:
            named = spec.name != history.unnamed_search
            self.outcome.tunings.append(
                Tuning(spec, named=named, alone=len(searched) == 1, generation=history.generation)
            )
        self._attacks = list(self.study.attacks)
        self._assessed: dict[str, asyncio.Task[VictimRef]] = {}
        self._reports: list[asyncio.Task[None]] = []

    async def run(self) -> Outcome:
        """Run whatever the store lacks."""
        async with asyncio.TaskGroup() as self._group:
            maintenance = self._group.create_task(self.jobs.pool.maintain())
            self._enrol(self._attacks)
            await asyncio.gather(*(self._group.create_task(self._tune(tuning)) for tuning in self.outcome.tunings))
            self._report_winners()
            await asyncio.gather(*self._reports)
            maintenance.cancel()
        return self.outcome

    async def assess_all(self, victims: Sequence[VictimSpec]) -> list[VictimRef]:
        """`assess` these victims, and run no defense."""
        async with asyncio.TaskGroup() as self._group:
            maintenance = self._group.create_task(self.jobs.pool.maintain())
            assessed = await asyncio.gather(*map(self.assess, victims))
            maintenance.cancel()
        return assessed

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
        victims = self.study.victims(attacks)
        self.outcome.grid += map(self.jobs.context.victim_id, victims)
        for victim in victims:
            self._report_untuned(victim)
            for spec in self.jobs.context.specs:
                for cell in spec.cells:
                    self._report(victim, spec, cell=cell)

    def _report_untuned(self, victim: VictimSpec) -> None:
        for spec in (None, *(each for each in self.jobs.context.specs if not each.trials)):
            self._report(victim, spec)

    def _report_winners(self) -> None:
        """Grade each search's default and winner, and the winners on the rest of the curve over β.

        That rest is the plain attack under each adaptive one, and every β that the attacker tried.
        """
        grid, victim_id = self.study.victims(self._attacks), self.jobs.context.victim_id
        adaptive = [each for each in grid if each.attack.adaptive_beta is not None]
        curve = [each.parent for each in adaptive if each.parent] + [probe.victim.spec for probe in self.outcome.probes]
        others = list({victim_id(each): each for each in curve if victim_id(each) not in self.outcome.grid}.values())
        for victim in others:
            self._report_untuned(victim)
        for tuning in self.outcome.tunings:
            shown = {t.number: t for t in (tuning.default, tuning.winner) if t and t.status == "complete"}
            for trial in shown.values():
                for victim in grid + others * (trial is tuning.winner):
                    self._report(victim, tuning.spec, tuning, trial)

    async def _tune(self, tuning: Tuning) -> None:
        """Search. If there is an attacker, it answers the first search, which then runs again."""
        study, count, attacks = self.study, tuning.spec.trials, list(self.study.searched.attacks)
        rounds = study.attacker.rounds if study.attacker and tuning is self.outcome.tunings[0] else 0
        left = count * (rounds + 1)
        for round_ in range(rounds + 1):
            # A round that an attacker has answered keeps its length; more trials go to the last.
            length = (
                self.rounds.planned(f"round-{round_}", lambda: {"trials": count})["trials"] if round_ < rounds else left
            )
            victims = [each for each in self.rounds.searched_victims(attacks) if not self._holds_out(each)]
            await self.rounds.defend(tuning, victims, round_, range(first := len(tuning.trials), first + length))
            left -= length
            if round_ == rounds or tuning.winner is None:
                break
            probes = await self.rounds.attack(tuning, attacks, round_)
            self.outcome.probes += probes
            strongest = max((p for p in probes if p.strength is not None), key=lambda p: p.strength or 0, default=None)
            if strongest and (attack := strongest.victim.spec.attack) not in attacks:
                attacks.append(attack)
                if attack not in self._attacks:
                    self._attacks.append(attack)
                    self._enrol([attack])

    def _holds_out(self, victim: VictimSpec) -> bool:
        return victim.seed == self.study.held_out_seed or victim.attack.trigger in self.study.search.held_out

    def _report(
        self,
        victim_spec: VictimSpec,
        spec: DefenseSpec | None,
        tuning: Tuning | None = None,
        trial: Trial | None = None,
        cell: Cell | None = None,
    ) -> None:
        async def report() -> None:
            victim = await self.assess(victim_spec)
            if victim.undefended.error:
                return
            if spec is None:
                final = Final(victim, await self.jobs.run(victim, Examine("report")))
            elif cell:
                final = await self._cell(victim, spec, cell)
            else:
                final = await self._final(victim, spec, tuning, trial)
            self.outcome.finals.append(final)
            for observer in self.observers:
                observer.final(final)

        self._reports.append(self._group.create_task(report()))

    async def _cell(self, victim: VictimRef, spec: DefenseSpec, cell: Cell) -> Final:
        """A cell keeps no student, unless it is the study's own configuration, whose work it then shares."""
        if cell.options == spec.options:
            final = await self._final(victim, spec, None, Trial(0, 0, {}) if spec.trials else None)
            return replace(final, trial=None, cell=cell)
        job = self.jobs.defend(replace(spec, options=cell.options), {}, "report")
        result = await self.jobs.run(victim, replace(job, keeps_student=False, is_cell=True))
        return Final(victim, result, spec, cell=cell)

    async def _final(self, victim: VictimRef, spec: DefenseSpec, tuning: Tuning | None, trial: Trial | None) -> Final:
        """A guard that a trial kept is graded again. Any other defense is run again, to the same result."""
        params = trial.params if trial else {}
        job = self.jobs.defend(spec, params, "report")
        if trial and (spec.family == DEFAULT_FAMILY or victim.id in trial.results):
            fitted = await self.jobs.run(victim, self.jobs.defend(spec, params, "search"), trial.number)
            if fitted.error or fitted.has_guard:
                result = fitted if fitted.error else await self.jobs.run(victim, Regrade(job, fitted))
                return Final(victim, result, spec, tuning, trial, fitted)
        return Final(victim, await self.jobs.run(victim, job), spec, tuning, trial)
