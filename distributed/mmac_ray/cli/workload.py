"""How much of a study's work is done, and how long the rest will take."""

from collections import defaultdict
from dataclasses import dataclass

from mmac_ray.study.context import StudyContext

VICTIMS, TRIALS, FINALS = "victims", "trials", "evaluations"


@dataclass
class Tally:
    """Pieces of work that take about as long as each other."""

    total: int = 0
    done: int = 0
    seconds: float = 0  # of workers, on those that are done

    @property
    def left(self) -> int:
        """How many are still to do."""
        return max(self.total - self.done, 0)


class Workload:
    """A tally for each kind of work and defense. Totals are upper bounds where a search decides them."""

    def __init__(self, context: StudyContext) -> None:
        study = context.study
        self.tallies: dict[tuple[str, str], Tally] = defaultdict(Tally)
        rounds, probes = (study.attacker.rounds, study.attacker.trials) if study.attacker else (0, 0)
        grid = study.victims()
        plain = [each.parent for each in grid if each.attack.adaptive_beta is not None and each.parent]
        victims = len(grid) + len({context.victim_id(each) for each in plain if each not in grid}) + rounds * probes
        self.tallies[VICTIMS, ""].total = self.tallies[FINALS, "none"].total = victims
        # An untuned defense is fitted in its evaluation. A searched one's mostly just grades a trial's fit.
        self._fitting = {(FINALS, spec.name) for spec in context.specs if not spec.trials}
        for index, spec in enumerate(context.specs):
            self.tallies[TRIALS, spec.name].total = spec.trials * (1 + rounds * (index == 0))
            self.tallies[FINALS, spec.name].total = victims + len(grid) * ((spec.trials > 1) + len(spec.cells))

    def add(self, kind: str, name: str, seconds: float) -> None:
        """Count a piece of work that has ended."""
        self.tallies[kind, name].done += 1
        self.tallies[kind, name].seconds += seconds

    def counts(self, ended: bool = False) -> dict[str, list[int]]:
        """How many pieces of each kind are done, and how many there are."""
        counts = {kind: [0, 0] for kind in (VICTIMS, TRIALS, FINALS)}
        for (kind, _), tally in self.tallies.items():
            counts[kind][0] += tally.done
            counts[kind][1] += tally.done + (0 if ended else tally.left)
        return counts

    def seconds_left(self, workers: int, budget: float | None = None) -> float | None:
        """At each tally's pace so far. One with nothing done takes the mean of those like it, or of all."""

        def pace(tallies: list[Tally]) -> float | None:
            done = sum(each.done for each in tallies)
            return sum(each.seconds for each in tallies) / done if done else None

        total, alike = 0.0, defaultdict(list)
        for key, tally in self.tallies.items():
            alike[key[0], key in self._fitting].append(tally)
        for (kind, name), tally in self.tallies.items():
            groups = [tally], alike[kind, (kind, name) in self._fitting], list(self.tallies.values())
            paces = map(pace, groups)
            if (each := next((found for found in paces if found is not None), None)) is None:
                return None
            seconds = tally.left * each / workers
            total += min(seconds, max(budget - tally.seconds / workers, 0)) if budget and kind == TRIALS else seconds
        return total
