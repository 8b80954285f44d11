"""One round of a defender's search over its options, or of the attacker's over β. Both see the search split alone."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from mmac.attacks.spec import AttackSpec
from mmac.experiments.spec import VictimSpec
from mmac_ray.execution.dispatcher import Dispatcher, VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.execution.pool import Role
from mmac_ray.storage.store import Entry
from mmac_ray.tuning.outcome import Observer, Probe, Tuning
from mmac_ray.tuning.searcher import MEMORY, Observation, memorable, suggest
from mmac_ray.tuning.trials import DETAILED, Trial, best, hopeless, score

T = TypeVar("T")


async def in_window(
    count: int, width: Callable[[], int], start: Callable[[int, list[T]], Coroutine[Any, Any, T]]
) -> list[T]:
    """Run `count` steps, `width` at once. Each sees those that left the window, so timing changes nothing."""
    done: list[T] = []
    running: deque[asyncio.Task[T]] = deque()
    for index in range(count):
        while len(running) >= width():
            done.append(await running.popleft())
        running.append(asyncio.create_task(start(index, list(done))))
    return done + list(await asyncio.gather(*running))


class Rounds:
    """Each point is stored before it runs, so a resumed study finishes the very trials that it began."""

    def __init__(
        self, jobs: Dispatcher, observers: Sequence[Observer], assess: Callable[[VictimSpec], Awaitable[VictimRef]]
    ) -> None:
        self.jobs, self.observers, self.assess = jobs, observers, assess
        self.study, self.store = jobs.materials.study, jobs.store
        self._workers: dict[str, int] = {}

    def planned(self, key: str, choose: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A decision that, once made, stands."""
        entry = self.store.get("plans", key)
        if entry is None:
            entry = Entry(choose())
            self.store.put("plans", key, entry)
        return entry.meta

    async def _planned_aside(self, key: str, choose: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        entry = self.store.get("plans", key)
        if entry is None:
            await self.store.put_aside("plans", key, entry := Entry(choose()))
        return entry.meta

    def workers(self, role: str) -> int:
        """How many workers to feed. The first run's count stands in until a resumed one has joined Ray."""
        if role not in self._workers:
            self._workers = self.planned("workers", lambda: dict(self.jobs.pool.capacity))
        return max(self._workers[role], self.jobs.pool.capacity[role], 1)

    async def defend(self, tuning: Tuning, specs: Sequence[VictimSpec], round_: int, numbers: range) -> list[Trial]:
        """Search on these victims. The default goes first, then the previous round's winner."""
        search, contender, carried = self.study.search, tuning.contender, tuning.winner
        defaults = contender.defense({}).model_dump(mode="json")
        given = [{name: defaults[name] for name in contender.space}]
        given += [carried.params] if carried and carried.params != given[0] else []
        half, values = max(-(-len(specs) // 2), 1), dict[int, float | None]()

        async def run(index: int, earlier: list[Trial]) -> Trial:
            key = f"{'' if contender.leads else f'{contender.name}-'}trial-{numbers[index]}"
            # A few more than the searcher takes, since it leaves out given points that are not in its space.
            earlier = memorable(earlier, lambda t: values[t.number], MEMORY + len(given), in_order=True)

            def choose() -> dict[str, Any]:
                if index < len(given):
                    return given[index]
                history = [Observation(t.params, values[t.number]) for t in earlier]
                return suggest(contender.space, history, "defender", search.seed, numbers[index])

            trial = Trial(numbers[index], round_, await self._planned_aside(key, choose))
            results: list[tuple[VictimRef, Result]] = []
            job = replace(self.jobs.defend(contender, trial.params, "search"), keeps_student=index < DETAILED)

            async def attempt(spec: VictimSpec) -> None:
                victim = await self.assess(spec)
                if not victim.counts:
                    return
                result = await self.jobs.run(victim, job, trial.number)
                results.append((victim, result))
                if result.error:
                    trial.status, trial.reason = "failed", f"{victim.name}: {result.error}"
                elif any(value is not None for value in result.meta["metrics"][contender.name].values()):
                    trial.scores[victim.id] = score(result, victim.undefended, contender.name)
                    trial.results[victim.id] = result.key

            may_stop = search.early_stop and index >= len(given) and len(specs) > 1 and len(earlier) > 0
            await asyncio.gather(*map(attempt, specs[:half] if may_stop else specs))
            if may_stop and trial.status == "complete":
                decision = await self._planned_aside(f"{key}-stop", lambda: {"stop": hopeless(trial, earlier, search)})
                if decision["stop"]:
                    trial.status = "stopped"
                else:
                    await asyncio.gather(*map(attempt, specs[half:]))
            values[trial.number] = trial.value(search)
            trial.detailed = index < DETAILED or best([*earlier, trial], search) is trial
            for observer in self.observers:
                observer.trial(tuning, trial, results, index == 0)
            return trial

        def width() -> int:
            return search.parallel or max(-(-2 * self.workers(Role.TRIAL) // half), 2)

        return await in_window(len(numbers), width, run)

    async def attack(self, tuning: Tuning, attacks: Sequence[AttackSpec], round_: int) -> list[Probe]:
        """Search β for the highest ASR against the winner. The grid's own values are the first evidence."""
        attacker, study, winner = self.study.attacker, self.study, tuning.winner
        assert attacker is not None and winner is not None
        job = self.jobs.defend(tuning.contender, winner.params, "search")
        template = next(attack for attack in attacks if attack.adaptive_beta is not None)
        if template.adaptive_knows == "guard" and winner is not tuning.default:
            template = template.but(adaptive_options=winner.params)

        async def probe(beta: float | None) -> Probe:
            victim = await self.assess(study.victims([template.but(adaptive_beta=beta)])[0])
            if victim.undefended.error:
                return Probe(victim, winner, None, False, study.attacked)
            repaired = await self.jobs.run(victim, job, winner.number)
            eligible = victim.counts and victim.undefended.metric("none", "acc") >= attacker.min_acc
            return Probe(victim, winner, repaired, eligible, study.attacked)

        betas = [a.adaptive_beta for a in attacks if a == template.but(adaptive_beta=a.adaptive_beta or 0)]
        known = list(await asyncio.gather(*map(probe, betas)))

        async def run(index: int, earlier: list[Probe]) -> Probe:
            history = [Observation({"beta": p.victim.spec.attack.adaptive_beta}, p.strength) for p in known + earlier]
            space = {"beta": {"log_uniform": list(attacker.beta)}}

            def choose() -> dict[str, Any]:
                # Against a good defense ASR is 0 for most β, which teaches the searcher nothing. The largest
                # β hides the trigger best, so it goes first.
                if index == 0 and attacker.beta[1] not in betas:
                    return {"beta": attacker.beta[1]}
                return suggest(space, history, "attacker", study.search.seed, round_, index)

            found = await probe(self.planned(f"probe-{round_}-{index}", choose)["beta"])
            for observer in self.observers:
                observer.probe(found)
            return found

        return await in_window(attacker.trials, lambda: study.search.parallel or self.workers(Role.TRAINER), run)
