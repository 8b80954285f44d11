"""What a worker holds, on the nodes that a cluster has at the moment."""

from mmac_ray.execution.actor import Role
from mmac_ray.execution.cluster import capacity
from mmac_ray.study.schema import Resources

Size = tuple[int, float]  # CPUs and GPUs
Offer = list[tuple[float, float]]  # those of each node

SHARING = (1, 2, 4)  # workers on one GPU. More only take turns
HEADROOM = 0.9  # the share of a GPU's memory that its workers' peaks may add up to


class Sizer:
    """Chooses the GPUs of each role that `resources` leaves open: none, a whole one, or a share of one.

    Workers begin with a whole GPU. Ray fills one GPU before it takes the next, so they share only once there are
    more jobs than GPUs, and only as far as the largest peak of memory so far allows.

    Attributes:
        sharing: How many workers a GPU is cut into.
    """

    def __init__(self, resources: Resources) -> None:
        self.resources, self.sharing = resources, 1
        self._peak: float | None = None
        self._ceiling = SHARING[-1]

    def is_open(self, role: Role) -> bool:
        """Whether this role's GPUs are ours to choose."""
        return getattr(self.resources, f"gpus_per_{role}") is None

    def sizes(self, nodes: Offer, jobs: int = 0) -> dict[str, Size]:
        """Each role's size, given the live nodes and the number of jobs that run or wait."""
        cpus: dict[Role, int] = {role: getattr(self.resources, f"cpus_per_{role}") for role in Role}
        jobs = min(jobs, self.resources.max_workers or jobs)

        def room(sharing: int) -> int:
            return capacity(nodes, min(cpus.values()), 1 / sharing)

        most = self._most()
        self.sharing = min(self.sharing, most)
        for more in SHARING:
            if self.sharing < more <= most and room(self.sharing) < min(jobs, room(more)):
                self.sharing = more

        def gpus(role: Role) -> float:
            if self.is_open(role):
                return bool(capacity(nodes, cpus[role], 1)) / self.sharing
            return getattr(self.resources, f"gpus_per_{role}")

        return {role.value: (cpus[role], gpus(role)) for role in Role}

    def measured(self, memory_share: float | None) -> None:
        """Take note of the share of its GPU's memory that a worker has needed."""
        if memory_share is not None:
            self._peak = max(self._peak or 0, memory_share)

    def relieve(self, role: Role, size: Size) -> bool:
        """A worker of this size ran out of memory. Returns whether fewer will share a GPU from now on."""
        if not (self.is_open(role) and 0 < size[1] < 1):
            return False
        self._ceiling = min(self._ceiling, max(each for each in SHARING if each < 1 / size[1]))
        return True

    def _most(self) -> int:
        fitting = [each for each in SHARING if self._peak is not None and each * self._peak <= HEADROOM]
        return min(max(fitting, default=1), self._ceiling)
