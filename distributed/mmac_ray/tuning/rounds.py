"""One round of a defender's search over its options, or of the attacker's over β. Both see the search split alone."""

import asyncio
import bisect
import time
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from mmac.attacks.spec import AttackSpec
from mmac.defenses import DEFAULT_FAMILY
from mmac.experiments.spec import VictimSpec
from mmac_ray.execution.dispatcher import Dispatcher, VictimRef
from mmac_ray.execution.jobs import Result
from mmac_ray.execution.pool import Role
from mmac_ray.storage.store import Entry
from mmac_ray.tuning.outcome import Observer, Probe, Tuning
from mmac_ray.tuning.proposals import proposer
from mmac_ray.tuning.searcher import MEMORY, Observation, suggest, truncate_history
from mmac_ray.tuning.trials import DETAILED, Trial, best, score, should_prune

T = TypeVar("T")


async def in_window(
    count: int, width: Callable[[], int], start: Callable[[int, list[T]], Coroutine[Any, Any, T] | None]
) -> list[T]:
    """Run `count` steps, `width` at once. Each sees those that left the window, so timing changes nothing.

    If `start` gives no step, it is asked again after the next one has left. With none left to wait for, that is all.
    """
    done: list[T] = []
    running: deque[asyncio.Task[T]] = deque()
    while (index := len(done) + len(running)) < count:
        step = start(index, list(done)) if len(running) < width() else None
        if step is not None:
            running.append(asyncio.create_task(step))
        elif running:
            done.append(await running.popleft())
        else:
            break
    return done + list(await asyncio.gather(*running))


class Rounds:
    """Each point is stored before it runs, so a resumed study finishes the very trials that it began."""

    def __init__(
        self, jobs: Dispatcher, observers: Sequence[Observer], assess: Callable[[VictimSpec], Awaitable[VictimRef]]
    ) -> None:
        self.jobs, self.observers, self.assess = jobs, observers, assess
        self.study, self.store = jobs.context.study, jobs.store
        self._workers: dict[str, int] = {}
        self._generation = f"-{generation}" if (generation := self.study.history.generation) else ""

    def planned(self, key: str, choose: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A decision that is made once and stored, so that a resumed study follows it."""
        if (decision := self._stored(key)) is None:
            self.store.put("plans", key + self._generation, Entry(decision := choose()))
        return decision

    def _stored(self, key: str) -> dict[str, Any] | None:
        entry = self.store.get("plans", key + self._generation)
        return entry.meta if entry else None

    async def _store(self, key: str, decision: dict[str, Any]) -> None:
        await self.store.put_async("plans", key + self._generation, Entry(decision))

    def searched_victims(self, attacks: Sequence[AttackSpec]) -> list[VictimSpec]:
        """These attacks, on the models and seeds that the study had when its searches began."""
        return self.study.model_copy(update=dict(self.study.searched)).victims(attacks)

    def workers(self, role: str) -> int:
        """How many workers to feed. The first run's count stands in until a resumed one has joined Ray."""
        if role not in self._workers:
            self._workers = self.planned("workers", lambda: dict(self.jobs.pool.capacity))
        return max(self._workers[role], self.jobs.pool.capacity[role], 1)

    async def defend(self, tuning: Tuning, specs: Sequence[VictimSpec], round_: int, numbers: range) -> list[Trial]:
        """Search on these victims, and keep `tuning` up to date. The default goes first, then the last winner."""
        search, spec, carried = self.study.search, tuning.spec, tuning.winner
        defaults = spec.defense({}).model_dump(mode="json")
        given = [{name: defaults[name] for name in spec.space}]
        given += [carried.params] if carried and carried.params != given[0] else []
        source, prefix = proposer(spec, search), f"{spec.name}-" * tuning.named
        half = max(-(-len(specs) // 2), 1)
        spent = await self._stopwatch(f"{prefix}clock-{round_}", specs)
        tuning.default = tuning.winner = None
        leaders: list[Trial | None] = [None]  # of the first 0, 1, 2, ... trials

        def better(one: Trial | None, other: Trial) -> Trial | None:
            return best(sorted(filter(None, (one, other)), key=lambda trial: trial.number), search)

        def start(index: int, earlier: list[Trial]) -> Coroutine[Any, Any, Trial] | None:
            for trial in earlier[len(leaders) - 1 :]:
                leaders.append(better(leaders[-1], trial))
            stored = self._stored(f"{prefix}trial-{numbers[index]}")
            is_given = index < len(given)
            if stored is None and not is_given and search.time_budget and spent() >= search.time_budget:
                return None
            point = source.propose(numbers[index], earlier, given[index] if is_given else stored, is_given)
            return None if point is None else run(Trial(numbers[index], round_, point), earlier, stored is None)

        async def run(trial: Trial, earlier: list[Trial], is_new: bool) -> Trial:
            index, key = trial.number - numbers.start, f"{prefix}trial-{trial.number}"
            if is_new:
                await self._store(key, trial.params)
            results: list[tuple[VictimRef, Result]] = []
            job = replace(self.jobs.defend(spec, trial.params, "search"), keeps_student=index < DETAILED)

            async def attempt(victim_spec: VictimSpec) -> None:
                with self.jobs.pool.foreseeing():
                    victim = await self.assess(victim_spec)
                if victim.counts:
                    results.append((victim, result := await self.jobs.run(victim, job, trial.number)))
                    _add_score(trial, victim, result, spec.name)

            may_stop = search.early_stop and index >= len(given) and len(specs) > 1 and len(earlier) > 0
            await asyncio.gather(*map(attempt, specs[:half] if may_stop else specs))
            if may_stop and trial.status == "complete":
                if (decision := self._stored(f"{key}-stop")) is None:
                    rivals = truncate_history(earlier, lambda t: t.rank(search), MEMORY + len(given), in_order=True)
                    await self._store(f"{key}-stop", decision := {"stop": should_prune(trial, rivals, search)})
                if decision["stop"]:
                    trial.status = "stopped"
                else:
                    await asyncio.gather(*map(attempt, specs[half:]))
            trial.finish(search)
            trial.detailed = index < DETAILED or better(leaders[len(earlier)], trial) is trial
            bisect.insort(tuning.trials, trial, key=lambda t: t.number)
            tuning.default = trial if index == 0 else tuning.default
            tuning.winner = better(tuning.winner, trial)
            for observer in self.observers:
                observer.trial(tuning, trial, results, index == 0)
            return trial

        def width() -> int:
            return search.parallel or max(-(-2 * self.workers(Role.TRIAL) // half), 2)

        return await in_window(len(numbers), width, start)

    async def _stopwatch(self, key: str, specs: Sequence[VictimSpec]) -> Callable[[], float]:
        """A function that gives and stores the seconds that a round has taken, over all runs and without training."""
        if self.study.search.time_budget:
            await asyncio.gather(*map(self.assess, specs))
        began = time.monotonic() - (self._stored(key) or {}).get("seconds", 0)

        def spent() -> float:
            self.store.put("plans", key + self._generation, Entry({"seconds": (seconds := time.monotonic() - began)}))
            return seconds

        return spent

    async def attack(self, tuning: Tuning, attacks: Sequence[AttackSpec], round_: int) -> list[Probe]:
        """Search β for the highest ASR against the winner. The grid's own values are the first evidence."""
        attacker, study, winner = self.study.attacker, self.study, tuning.winner
        assert attacker is not None and winner is not None
        job = self.jobs.defend(tuning.spec, winner.params, "search")
        template = next(attack for attack in attacks if attack.adaptive_beta is not None)
        if tuning.spec.family != DEFAULT_FAMILY and winner is not tuning.default:
            template = template.but(adaptive_options=winner.params)

        async def probe(beta: float | None) -> Probe:
            victim = await self.assess(self.searched_victims([template.but(adaptive_beta=beta)])[0])
            if victim.undefended.error:
                return Probe(victim, winner, None, False, study.attacked, tuning)
            repaired = await self.jobs.run(victim, job, winner.number)
            eligible = victim.counts and victim.undefended.metric("none", "acc") >= attacker.min_acc
            return Probe(victim, winner, repaired, eligible, study.attacked, tuning)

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


def _add_score(trial: Trial, victim: VictimRef, result: Result, defense: str) -> None:
    if result.error:
        trial.status, trial.reason = "failed", f"{victim.name}: {result.error}"
    elif any(value is not None for value in result.meta["metrics"][defense].values()):
        trial.scores[victim.id] = score(result, victim.undefended, defense, victim.attack, victim.spec.seed)
        trial.results[victim.id] = result.key
