"""Defenses, one a file: repairs, input detectors and model scans. `base` has the interface."""

from mmac.core.registry import Registry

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
DEFENSES = Registry("defense", "mmac.defenses.base:Defense", _BUILT_IN)

# The paper's methods: what a study runs unless it names others. They are views of one set of bounds, so they take
# one `RepairConfig` and one job grades them all. The last builds on the first, and is the one to beat.
METHODS = ("mmac", "mmdf")
# Our own two are views of one guard in the same way.
GUARDS = ("guard_repaired", "guard")
BASELINES = {name: _BUILT_IN[name] for name in ("mmbm", "neural_cleanse", "nad", "fine_pruning", "ibau")}
IN_THE_PAPER = (*METHODS, *BASELINES)
