"""Defenses, one a file: repairs, input detectors and model scans. `base` has the interface."""

from typing import NamedTuple

from mmac.core.registry import Registry
from mmac.guard.config import GUARD_ONLY

_BUILT_IN = {
    "mmac": "mmac.defenses.mmac:MMAC",
    "mmdf": "mmac.defenses.mmac:MMDF",
    "guard": "mmac.defenses.guard:Guarded",
    "guard_repaired": "mmac.defenses.guard:GuardRepaired",
    "mmbm": "mmac.defenses.mmbm:MMBM",
    "neural_cleanse": "mmac.defenses.neural_cleanse:NeuralCleanse",
    "nad": "mmac.defenses.nad:NAD",
    "fine_pruning": "mmac.defenses.fine_pruning:FinePruning",
    "ibau": "mmac.defenses.ibau:IBAU",
    "fine_tuning": "mmac.defenses.fine_tuning:FineTuning",
    "ft_sam": "mmac.defenses.fine_tuning:FTSAM",
    "anp": "mmac.defenses.anp:ANP",
    "rnp": "mmac.defenses.rnp:RNP",
    "unit": "mmac.defenses.unit:UNIT",
    "strip": "mmac.defenses.strip:STRIP",
    "scale_up": "mmac.defenses.scale_up:ScaleUp",
    "ibd_psc": "mmac.defenses.ibd_psc:IBDPSC",
    "ted": "mmac.defenses.ted:TED",
    "badexpert": "mmac.defenses.badexpert:BaDExpert",
    "scan": "mmac.defenses.scan:Scan",
    "mm_bd": "mmac.defenses.mm_bd:MMBD",
}
_ADDED = {
    "d3": "mmac.defenses.d3:D3",
    "ban": "mmac.defenses.ban:BAN",
    "prism": "mmac.defenses.prism:PRISM",
    "encoder": "mmac.defenses.prism:Encoder",
}
DEFENSES = Registry("defense", "mmac.defenses.base:Defense", _BUILT_IN, _ADDED)


class Family(NamedTuple):
    """Defenses that share one fit. They take the same options, and one job grades them all.

    Attributes:
        members: Their names. The last builds on the others, holds their options and ranks their search.
        method: If their options are a `RepairConfig`, its method.
        known_as: The `adaptive_knows` of an attack that trains against them.
        unused: Options that make no difference to them.
    """

    members: tuple[str, ...]
    method: str | None = None
    known_as: str | None = None
    unused: tuple[str, ...] = ()

    @property
    def head(self) -> str:
        """The last member."""
        return self.members[-1]


METHODS, GUARDS = ("mmac", "mmdf"), ("guard_repaired", "guard")  # the paper's, and ours
FAMILIES = (Family(METHODS, "mmdf", "bounds", GUARD_ONLY), Family(GUARDS, "guard", "guard"))
DEFAULT_FAMILY = FAMILIES[0]  # what a study runs and searches unless it names other defenses
BASELINES = {name: _BUILT_IN[name] for name in ("mmbm", "neural_cleanse", "nad", "fine_pruning", "ibau")}
IN_THE_PAPER = (*METHODS, *BASELINES)


def family_of(name: str) -> Family:
    """A defense's family. Most defenses are alone in theirs."""
    return next((family for family in FAMILIES if name in family.members), Family((name,)))


def family_known_as(knows: str) -> Family:
    """The family that an adaptive attack with this `adaptive_knows` trains against."""
    return next(family for family in FAMILIES if family.known_as == knows)
