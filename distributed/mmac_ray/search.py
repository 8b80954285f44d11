"""The defender's search over repairs, and the attacker's over β. Both see the search split alone."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from mmac.specs import AttackSpec, VictimSpec
from mmac_ray.jobs import Jobs, Result, Target
from mmac_ray.records import Recorder
from mmac_ray.searcher import Observation, suggest
from mmac_ray.store import Entry
from mmac_ray.study import Attacker
from mmac_ray.trials import Trial, hopeless, score

T = TypeVar("T")


@dataclass(frozen=True)
class Assessed:
    """A victim with its undefended figures on the search split."""

    target: Target
    undefended: Result  # or the reason that there are none
    attack_failed: bool

    @property
    def counts(self) -> bool:
        """Whether the objective includes it."""
        return not (self.undefended.error or self.attack_failed)


@dataclass(frozen=True)
class Probe:
    """An attacker's β against the defender's winner."""

    victim: Assessed
    trial: Trial
    repaired: Result | None
    eligible: bool  # the attack took, and left ACC above the floor

    @property
    def strength(self) -> float | None:
        """What the attacker maximises; None unless the attack is eligible."""
        if self.repaired is None or self.repaired.error or not self.eligible:
            return None
        return Attacker.strength(self.repaired.metric("mmdf", "asr"), self.repaired.metric("mmac", "asr"))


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


class Searches:
    """Each point is stored before it runs, so a resumed study finishes the very trials that it began."""

    def __init__(self, jobs: Jobs, recorder: Recorder, assess: Callable[[VictimSpec], Awaitable[Assessed]]) -> None:
        self.jobs, self.recorder, self.assess = jobs, recorder, assess
        self.study, self.store, self.progress = jobs.materials.study, jobs.store, jobs.progress
        self._workers: dict[str, int] = {}

    def planned(self, key: str, choose: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A decision that, once made, stands."""
        entry = self.store.get("plans", key)
        if entry is None:
            entry = Entry(choose())
            self.store.put("plans", key, entry)
        return entry.meta

    def workers(self, role: str) -> int:
        """How many workers to feed. The first run's count stands in until a resumed one has joined Ray."""
        if role not in self._workers:
            self._workers = self.planned("workers", lambda: dict(self.jobs.pool.capacity))
        return max(self._workers[role], self.jobs.pool.capacity[role], 1)

    async def defend(
        self, specs: Sequence[VictimSpec], round_: int, numbers: range, carried: Trial | None
    ) -> list[Trial]:
        """Search on these victims. The default goes first, then the previous round's winner."""
        search, base = self.study.search, self.study.repair
        given = [{name: getattr(base, name) for name in search.space}]
        given += [carried.params] if carried and carried.params != given[0] else []
        half = -(-len(specs) // 2)

        async def run(index: int, earlier: list[Trial]) -> Trial:
            key = f"trial-{numbers[index]}"

            def choose() -> dict[str, Any]:
                if index < len(given):
                    return given[index]
                history = [Observation(t.params, t.value(search)) for t in earlier]
                return suggest(search.space, history, "defender", search.seed, numbers[index])

            trial = Trial(numbers[index], round_, self.planned(key, choose))
            results: list[tuple[Target, Result]] = []

            async def repair(spec: VictimSpec) -> None:
                victim = await self.assess(spec)
                if not victim.counts:
                    return
                result = await self.jobs.repair(victim.target, base.but(**trial.params), trial.number)
                results.append((victim.target, result))
                if result.error:
                    trial.status, trial.reason = "failed", f"{victim.target.name}: {result.error}"
                else:
                    trial.scores[victim.target.id] = score(result, victim.undefended, search.objective)
                    trial.results[victim.target.id] = result.key

            may_stop = search.early_stop and index >= len(given) and len(specs) > 1 and len(earlier) > 0
            await asyncio.gather(*map(repair, specs[:half] if may_stop else specs))
            if may_stop and trial.status == "complete":
                if self.planned(f"{key}-stop", lambda: {"stop": hopeless(trial, earlier, search)})["stop"]:
                    trial.status = "stopped"
                else:
                    await asyncio.gather(*map(repair, specs[half:]))
            self.recorder.trial(trial, results, is_default=index == 0)
            self.progress.trial(trial, search)
            return trial

        def width() -> int:
            return search.parallel or max(-(-2 * self.workers("trial") // half), 2)

        return await in_window(len(numbers), width, run)

    async def attack(self, attacks: Sequence[AttackSpec], round_: int, winner: Trial) -> list[Probe]:
        """Search β for the highest ASR against the winner. The grid's own values are the first evidence."""
        attacker, study = self.study.attacker, self.study
        assert attacker is not None
        template = next(attack for attack in attacks if attack.adaptive_beta is not None)

        async def probe(beta: float | None) -> Probe:
            victim = await self.assess(study.victims([template.but(adaptive_beta=beta)])[0])
            if victim.undefended.error:
                return Probe(victim, winner, None, False)
            repaired = await self.jobs.repair(victim.target, study.repair.but(**winner.params), winner.number)
            eligible = victim.counts and victim.undefended.metric("none", "acc") >= attacker.min_acc
            return Probe(victim, winner, repaired, eligible)

        betas = [a.adaptive_beta for a in attacks if a == template.but(adaptive_beta=a.adaptive_beta or 0)]
        known = list(await asyncio.gather(*map(probe, betas)))

        async def run(index: int, earlier: list[Probe]) -> Probe:
            history = [
                Observation({"beta": p.victim.target.spec.attack.adaptive_beta}, p.strength) for p in known + earlier
            ]
            space = {"beta": {"log_uniform": list(attacker.beta)}}

            def choose() -> dict[str, Any]:
                # Against a good defense ASR is 0 for most β, which teaches the searcher nothing. The largest
                # β hides the trigger best, so it goes first.
                if index == 0 and attacker.beta[1] not in betas:
                    return {"beta": attacker.beta[1]}
                return suggest(space, history, "attacker", study.search.seed, round_, index)

            found = await probe(self.planned(f"probe-{round_}-{index}", choose)["beta"])
            if found.repaired:
                self.recorder.probe(found.victim.target, winner, found.repaired)
            self.progress.probe(found.victim.target.name, found.repaired, found.eligible)
            return found

        return await in_window(attacker.trials, lambda: study.search.parallel or self.workers("trainer"), run)
